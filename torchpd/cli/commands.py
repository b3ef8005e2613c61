"""What each command computes: from pictures to the picture, or flow, to be written."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import models
from torchpd.io import files
from torchpd.io.flo import read_flow
from torchpd.io.kernels import read_kernel
from torchpd.io.picture import Picture, from_float, to_float
from torchpd.io.reading import read_mask, read_scribbles
from torchpd.models import filters
from torchpd.solvers import PrimalDualSolver

_DEPTHS = {"8": np.uint8, "16": np.uint16, "float": np.float32}


class _ShowingProgress(PrimalDualSolver):
    def forward(self, energy: Any, x0: Any = None, **options: Any) -> Any:
        slab = options.get("slab")
        shows = sys.stderr.isatty() and (slab is None or slab.rank == 0)
        return super().forward(energy, x0, progress=shows, slab=slab)


class Commands:
    """One method per command. Files that all inputs share are read once, at the start."""

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        self.arguments, self.device, self.solver = arguments, device, _ShowingProgress()
        readers = {"kernel": read_kernel, "mask": read_mask, "scribbles": read_scribbles}
        self.shared_files: list[Path] = files.by_number(getattr(arguments, "flows", None) or [])
        flows = [read_flow(path, arguments.max_pixels) for path in self.shared_files]
        if len({flow.shape for flow in flows}) > 1 or any(np.isnan(flow).any() for flow in flows):
            raise ValueError("the files of --flows must have one size, and no unknown values")
        self.flows = torch.from_numpy(np.stack(flows)).movedim(-1, 1).to(device) if flows else None
        self.shared: dict[str, Tensor] = {}
        for name, read in readers.items():
            if path := getattr(arguments, name, None):
                self.shared[name] = torch.from_numpy(read(path, arguments.max_pixels)).to(device)
                self.shared_files.append(path)

    def denoise(self, pictures: list[Picture], target: Path) -> Picture:
        return self.restore(pictures[0])

    deconvolve = denoise

    def restore(self, picture: Picture, **slab: Any) -> Picture:
        arguments, kernel = self.arguments, self.kernel_for(picture)
        ndim = 3 if self.is_volume(picture) else 2
        kind = models.Denoise if kernel is None else models.Deconvolve
        model = kind(arguments.weight, arguments.fidelity, arguments.regularizer, ndim, self.solver)
        f = self._tensor(picture)
        f = f.transpose(0, 1)[None] if ndim == 3 else f
        result = model(f, **slab) if kernel is None else model(f, kernel, **slab)
        return self.in_form_of(picture, result[0].transpose(0, 1) if ndim == 3 else result)

    def is_volume(self, picture: Picture) -> bool:
        kernel = self.shared.get("kernel")
        wanted = self.arguments.volume or (kernel is not None and kernel.ndim == 3)
        if wanted and len(picture.pixels) == 1 and not picture.is_volume:
            raise ValueError("--volume and 3-D kernels need a stack, but this is a single image")
        return wanted or picture.is_volume

    def kernel_for(self, picture: Picture) -> Tensor | None:
        kernel = self.shared.get("kernel")
        is_flat = kernel is not None and kernel.ndim == 2 and self.is_volume(picture)
        return kernel[None] if kernel is not None and is_flat else kernel

    def inpaint(self, pictures: list[Picture], target: Path) -> Picture:
        (picture,), missing = pictures, self._matching("mask", pictures[0])
        if missing.all():
            raise ValueError("the mask marks every pixel as missing")
        f = self._tensor(picture, ignored=missing)
        model = models.Inpaint(self.arguments.weight, self.arguments.regularizer, self.solver)
        return self.in_form_of(picture, model(f, ~missing))

    def superres(self, pictures: list[Picture], target: Path) -> Picture:
        arguments, middle = self.arguments, pictures[len(pictures) // 2]
        options = {"weight": arguments.weight, "blur": arguments.blur}
        if not arguments.frames:
            model = models.SuperResolve(arguments.scale, **options)
            return self.in_form_of(middle, model(self._tensor(middle)))
        clip = torch.cat(self._tensors(pictures))[None]
        result = models.MultiFrameSuperResolve(arguments.scale, arguments.joint, **options)(
            clip, self.flows
        )
        page = slice(len(middle.pixels) // 2, len(middle.pixels) // 2 + 1)
        alpha = None if middle.alpha is None else middle.alpha[page]
        return self.in_form_of(replace(middle, alpha=alpha, is_volume=False), result)

    def segment(self, pictures: list[Picture], target: Path) -> Picture:
        f = self._tensor(pictures[0])
        if self.arguments.means:
            costs, edges = models.costs_from_means(f, self.arguments.means), None
        else:
            costs = models.costs_from_scribbles(f, self._matching("scribbles", pictures[0]))
            edges = models.edge_weights(filters.smooth(filters.standardised(f)[0], 1.0))
        weight = self.arguments.weight
        if weight is None and edges is not None:
            weight = 8.0
        labels = models.Segment(weight, self.solver)(costs, edges).argmax(1, keepdim=True)
        if _is_for_viewing(target):
            return _picture(labels / max(costs.shape[1] - 1, 1), np.uint8)
        return Picture(labels.movedim(1, -1).cpu().numpy().astype(np.uint16))

    def flow(self, pictures: list[Picture], target: Path) -> Picture:
        model = models.OpticalFlow(self.arguments.weight, self.arguments.penalty)
        flow = model(*self._tensors(pictures))
        return _picture(flow_colours(flow), np.uint8) if _is_for_viewing(target) else _picture(flow)

    def stereo(self, pictures: list[Picture], target: Path) -> Picture:
        arguments = self.arguments
        model = models.Stereo(arguments.max_disparity, arguments.weight, arguments.truncation)
        disparity = model(*self._tensors(pictures))
        if _is_for_viewing(target):
            return _picture(disparity / arguments.max_disparity, np.uint8)
        return _picture(disparity)

    def in_form_of(self, source: Picture, result: Tensor) -> Picture:
        """The result with the source's depth, alpha and profile."""
        dtype, alpha = self.depth(source), source.alpha
        if alpha is not None:
            opacity = torch.from_numpy(to_float(alpha)).movedim(-1, 1)
            alpha = _picture(
                F.interpolate(opacity, result.shape[-2:], mode="bilinear"), dtype
            ).pixels
        return replace(source, pixels=_picture(result, dtype).pixels, alpha=alpha)

    def depth(self, source: Picture) -> np.dtype:
        return np.dtype(_DEPTHS.get(self.arguments.depth, source.pixels.dtype))

    def _tensor(self, picture: Picture, ignored: Tensor | None = None) -> Tensor:
        f = torch.from_numpy(to_float(picture.pixels)).movedim(-1, 1).contiguous().to(self.device)
        is_float = picture.pixels.dtype.kind == "f"
        if is_float and not (f.isfinite() if ignored is None else f.isfinite() | ignored).all():
            raise ValueError("the image holds NaN or infinity; `torchpd inpaint` can fill them")
        return f

    def _tensors(self, pictures: list[Picture]) -> list[Tensor]:
        shapes = [picture.pixels.shape[1:] for picture in pictures]
        if len(set(shapes)) > 1:
            raise ValueError(f"the images differ in size or channels: {sorted(set(shapes))}")
        return [self._tensor(picture) for picture in pictures]

    def _matching(self, name: str, picture: Picture) -> Tensor:
        size, wanted = tuple(self.shared[name].shape), picture.pixels.shape[1:3]
        if size != wanted:
            raise ValueError(f"--{name} has size {size}, but the image has {wanted}")
        return self.shared[name]


def flow_colours(flow: Tensor) -> Tensor:
    from torchvision.utils import flow_to_image

    return flow_to_image(flow.float()) / 255


def _is_for_viewing(target: Path) -> bool:
    return target.suffix.lower() in (".png", ".jpg", ".jpeg")


def _picture(result: Tensor, dtype: Any = np.float32) -> Picture:
    return Picture(from_float(result.movedim(1, -1).cpu().numpy(), np.dtype(dtype)))
