"""The plan of `deconvolve`."""

from __future__ import annotations

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd import models
from torchpd.cli import options
from torchpd.cli.kinds import Kind
from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, Plan, parts_of
from torchpd.cli.setup import Setup
from torchpd.distributed import Slab
from torchpd.io.header import Header
from torchpd.io.levels import white
from torchpd.models.blind_deconvolve import NoKernelWarning
from torchpd.models.estimation.light import is_light
from torchpd.models.images.inputs import as_image
from torchpd.models.images.survey import SERIES, Recall, Survey
from torchpd.models.kernels.blind.curve import has_curve
from torchpd.models.kernels.shapes import zoomed_kernel
from torchpd.solvers import RichardsonLucySolver

_OF_LIGHT = "an OME-TIFF", "ImageJ's", "FITS", "OME-Zarr"


def deconvolve(setup: Setup, images: list[Header], target: Path, kind: Kind) -> Plan:
    job = _Job(setup, images[0], kind)
    plan = Plan(images[0], job.parts, job.solve, kernels=job.kernels, failures=job.failures)
    return plan._replace(takes_chunks=bool(job.kernels))


class _Job:
    """One file. Its fidelity and its tone curve may be left to the pixels."""

    def __init__(self, setup: Setup, image: Header, kind: Kind) -> None:
        assert setup.blurs
        self._setup, self._image, self._kind, arguments = setup, image, kind, setup.arguments
        depth = options.depth_of(setup, image)
        self.parts, self._ndim = parts_of(image, depth), 2 if depth is None else 3
        self._planes, self._is_blind = len(self.parts[0].results), setup.blurs.is_blind(image)
        self.kernels = [] if self._is_blind else setup.blurs.for_channels(image, self._planes)
        self.failures: dict[int, str] = {}
        if self._is_blind:
            if self._ndim == 3 or arguments.spacing or image.is_mosaic:
                raise ValueError("a blur is found only in flat photographs; give this one's PSF")
            inform("no blur is given, so it is found from the picture")
        self._background, self._known = setup.overlay("background", image), setup.known(image)

        self._fidelity = arguments.fidelity or (
            "poisson" if setup.blurs.has_optics(image) else None
        )
        spacing = options.spacing_of(setup, image, self._ndim)
        is_counted = self._fidelity == "poisson" and not self._is_blind
        suits = self._ndim == 2 and len(set(spacing)) == 1 and not is_counted
        regularizer = options.regularizer_of(setup, kind, "tv" if self._is_blind else None, suits)
        self._given = options.shared(setup, image, self._planes) | {"regularizer": regularizer}
        self._given |= {name: getattr(arguments, name) for name in ("boundary", "nonnegative")}
        shape = {"ndim": self._ndim, "spacing": spacing}
        self._given |= {"size": arguments.blur_size} if self._is_blind else shape
        #: For each channel, so that a series is treated alike from its start to its end.
        self._series: dict[int, Survey] = defaultdict(Recall)

    def solve(self, images: list[Tensor], part: Part, slab: Slab | None = None) -> Tensor:
        arguments, mask = self._setup.arguments, options.mask_of(self._known, part)
        f, mask = (options.as_volume(x, self._ndim) for x in (images[0], mask))
        known = options.known_in(f, mask, slab)
        survey = part.survey or Survey()
        series = part.survey or self._series[part.channel]
        fidelity = self._fidelity or series.once(
            f"{SERIES}fidelity", lambda: self._chosen(f, known, slab)
        )
        own: dict[str, Any] = self._given | {"fidelity": fidelity, "gamma": arguments.gamma}
        own["background"] = self._offset(f, part)

        if self._is_blind:
            kernel = self._found(models.BlindDeconvolve(**own), f, known, part)
        else:
            kernel = torch.from_numpy(self.kernels[part.channel]).to(f.dtype).to(f.device)
            kernel = zoomed_kernel(kernel, [0.5, 0.5]) if self._image.is_mosaic else kernel
        if arguments.gamma is None:
            is_open = self._kind.may_have_curve and self._ndim == 2 and fidelity != "poisson"
            own["gamma"] = (
                survey.once("gamma", lambda: _gamma(f, known, kernel))
                if is_open and not slab
                else 1
            )
            own["memory"] = self._setup.memory(self._image, self._planes, own["gamma"] != 1)
        if self._is_blind:
            return models.BlindDeconvolve(**own)(f, kernel, known)

        usual = "roughness" if arguments.weight is None else "tv"
        is_lucys = fidelity == "poisson" and (own["regularizer"] or usual) == "roughness"
        if is_lucys and arguments.iterations and not (arguments.tol or slab):
            own["solver"] = RichardsonLucySolver(arguments.iterations, None)
        return options.as_pages(
            models.Deconvolve(**own)(f, kernel, known, slab=slab, survey=part.survey)
        )

    def _chosen(self, f: Tensor, known: Tensor | None, slab: Slab | None) -> str:
        arguments = self._setup.arguments
        is_given = arguments.weight is not None or arguments.regularizer == "learned"
        if is_given or slab or self._is_blind or arguments.gamma not in (None, 1):
            return "l2"
        # Bare floats may be anything, such as a photograph that was computed with.
        is_measured = self._image.dtype.kind == "u" or self._image.instrument in _OF_LIGHT
        pixels = as_image(f, "f", self._ndim, known).pixels
        if not (self._kind.may_be_counts and is_light(pixels, is_measured)):
            return "l2"
        inform("it is light on a dark ground, so it is deconvolved as counts; see --fidelity l2")
        return "poisson"

    def _offset(self, f: Tensor, part: Part) -> Any:
        """Return `--background` in the units of `f`."""
        offset = self._setup.arguments.background
        if self._background:
            pages = self._background(part.results, part.sites).astype(
                np.float64 if f.element_size() > 4 else np.float32
            )
            offset = options.as_volume(self._setup.tensor(pages), self._ndim)
        return None if offset is None else offset / white(self._image.dtype)

    def _found(self, model: Any, f: Tensor, known: Tensor | None, part: Part) -> Tensor:
        try:
            with warnings.catch_warnings(action="error", category=NoKernelWarning):
                kernel = model.estimate_kernel(f, known)
        except NoKernelWarning as failure:
            self.failures[part.results[0]], kernel = str(failure), f.new_ones(1, 1, 1, 1)
        else:
            if kernel.count_nonzero() == 1:
                inform("the picture is sharp, and stays as it is")
        self.kernels.append(kernel[0, 0].cpu().numpy())
        return kernel


def _gamma(f: Tensor, known: Tensor | None, kernel: Tensor) -> str | float:
    taps = kernel.reshape(-1, *kernel.shape[-2:]).mean(0)
    image = as_image(f, "f", known=known)
    if taps.count_nonzero() == 1 or not has_curve(image, taps, models.Deconvolve):
        return 1
    inform("its blur shows sRGB's tone curve, so it is undone in light; --gamma 1 takes none")
    return "srgb"
