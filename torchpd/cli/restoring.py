"""The commands whose result is an image like their input."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import models
from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, Plan, around, parts_of, place_of, with_repeats
from torchpd.cli.setup import Setup
from torchpd.distributed import Slab
from torchpd.io.files import tell
from torchpd.io.header import UNNAMED, Header
from torchpd.io.levels import white
from torchpd.models.blind_deconvolve import NoKernelWarning
from torchpd.models.images.inputs import as_image, scaled_noise
from torchpd.models.kernels.blind.curve import has_curve
from torchpd.models.regularizers import unnamed
from torchpd.solvers import RichardsonLucySolver

# With any of these, the learned enlargement takes a data step.
_CAMERA_FLAGS = "blur", "gamma", "frames"


def restore(setup: Setup, images: list[Header], target: Path) -> Plan:
    """`denoise` and `deconvolve`."""
    (image,), arguments = images, setup.arguments
    depth = depth_of(setup, image)
    parts, ndim = parts_of(image, depth), 2 if depth is None else 3
    blurs, planes = setup.blurs, len(parts[0].results)
    if not blurs and arguments.weight is None and arguments.noise is None:
        parts = with_repeats(image, parts)
    is_blind = blurs is not None and blurs.is_blind(image)
    kernels = blurs.for_channels(image, planes) if blurs and not is_blind else []
    if is_blind:
        if ndim == 3 or arguments.spacing:
            raise ValueError("a blur is found only in flat photographs; give this one's PSF")
        inform("no blur is given, so it is found from the picture")
    known, background = setup.known(image), setup.overlay("background", image)
    spacing = _spacing(arguments.spacing, image, ndim)
    fidelity = arguments.fidelity or ("poisson" if blurs and blurs.has_optics(image) else "l2")
    is_open = not (arguments.fidelity or arguments.regularizer) and arguments.weight is None
    if is_open and kernels and ndim == 3 and fidelity == "l2":
        inform("for a microscope's stack, --fidelity poisson is sharper and faster")
    is_counted = bool(kernels) and fidelity == "poisson"
    usual = unnamed(arguments.weight, "roughness" if is_counted else "tv")
    is_flat = ndim == 2 and len(set(spacing)) == 1
    regularizer = _regularizer(setup, image, usual, suits=is_flat and not is_counted)
    options: dict[str, Any] = {
        "weight": arguments.weight,
        "fidelity": fidelity,
        "regularizer": regularizer,
        "solver": setup.solver,
        "strength": arguments.strength,
        "memory": setup.memory(image, planes),
        "noise": _noise(setup, image),
    }
    is_lucys = is_counted and regularizer == "roughness" and arguments.tol is None
    options |= {"size": arguments.blur_size} if is_blind else {"ndim": ndim, "spacing": spacing}

    is_photograph = (
        ndim == 2 and image.dtype.kind == "u" and (image.dtype == np.uint8 or image.colours > 1)
    )
    failures: dict[int, str] = {}

    def arranged(pages: Tensor) -> Tensor:
        return pages.transpose(0, 1)[None] if ndim == 3 else pages

    def deconvolved(f: Tensor, is_known: Tensor | None, part: Part, slab: Slab | None) -> Tensor:
        offset: Any = arguments.background
        if background:
            precision = np.float64 if f.dtype == torch.float64 else np.float32
            offset = arranged(setup.tensor(background(part.results).astype(precision)))
        own = {name: getattr(arguments, name) for name in ("boundary", "nonnegative", "gamma")}
        own |= {"background": offset / white(image.dtype), **options}
        if is_lucys and arguments.iterations and not slab:
            own["solver"] = RichardsonLucySolver(arguments.iterations, None)
        if is_blind:
            kernel = found(models.BlindDeconvolve(**own), f, is_known, part)
        else:
            kernel = torch.from_numpy(kernels[part.channel]).to(f.dtype).to(f.device)
        if arguments.gamma is None:
            is_open = is_photograph and not (slab or is_counted or kernel.count_nonzero() == 1)
            own["gamma"] = _gamma(f, is_known, kernel) if is_open else 1
            own["memory"] = setup.memory(image, planes, has_curve=own["gamma"] != 1)
        if is_blind:
            return models.BlindDeconvolve(**own)(f, kernel, is_known)
        return models.Deconvolve(**own)(f, kernel, is_known, slab=slab)

    def found(model: Any, f: Tensor, is_known: Tensor | None, part: Part) -> Tensor:
        try:
            with warnings.catch_warnings(action="error", category=NoKernelWarning):
                kernel = model.estimate_kernel(f, is_known)
        except NoKernelWarning as failure:
            failures[part.results[0]], kernel = str(failure), f.new_ones(1, 1, 1, 1)
        if kernel.count_nonzero() == 1 and part.results[0] not in failures:
            inform("the picture is sharp, and stays as it is")
        kernels.append(kernel[0, 0].cpu().numpy())
        return kernel

    def solve(images: list[Tensor], part: Part, slab: Slab | None = None) -> Tensor:
        f = arranged(images[0])
        is_known = _is_known(f, arranged(known(part.results)) if known else None, slab)
        if setup.blurs:
            u = deconvolved(f, is_known, part, slab)
        else:
            repeat = arranged(images[1]) if part.repeat else None
            u = models.Denoise(**options)(f, is_known, slab=slab, repeat=repeat)
        return u[0].transpose(0, 1) if ndim == 3 else u

    return Plan(image, parts, solve, kernels=kernels, failures=failures)


def _gamma(f: Tensor, known: Tensor | None, kernel: Tensor) -> str | float:
    taps = kernel.reshape(-1, *kernel.shape[-2:]).mean(0)
    if not has_curve(as_image(f, "f", known=known), taps):
        return 1
    inform("its blur shows sRGB's tone curve, so it is undone in light; --gamma 1 takes none")
    return "srgb"


def depth_of(setup: Setup, image: Header) -> int | None:
    """The place of the page axis along which pages are solved together."""
    is_wanted = setup.arguments.volume or (setup.blurs and setup.blurs.needs_depth(image))
    if image.is_volume and "Z" in image.axes:
        return image.page_axes.index("Z")
    if not is_wanted:
        return None
    place = place_of(image, "Z", "--volume and 3-D kernels", stand_ins="T")
    if image.page_axes[place] == "T":
        tell("it has no depth, so its time points are solved together; --axes can rename them")
    return place


def _regularizer(setup: Setup, image: Header, other: Any, suits: bool = True) -> Any:
    """Eight bits in a plane are as a rule a photograph."""
    arguments = setup.arguments
    is_open = arguments.regularizer is None and arguments.weight is None
    found = arguments.regularizer or other
    if is_open and suits and image.dtype == np.uint8:
        faster, found = f"--regularizer {other or 'hessian'} is faster", "learned"
        inform(f"uses the learned regulariser, made for photographs; {faster}")
    has_camera = any(getattr(arguments, x, None) for x in _CAMERA_FLAGS)
    has_solve = arguments.command == "deconvolve" or has_camera
    has_outliers = getattr(arguments, "fidelity", None) in ("l1", "huber")
    if found == "learned" and setup.solver and not (has_solve or has_outliers):
        tell(
            "--tol and --iterations have no effect, as the learned regulariser needs no solve here"
        )
    return found


def _noise(setup: Setup, image: Header) -> Tensor | None:
    """Return `--noise` in the units of the tensors that the models get."""
    given = setup.arguments.noise
    return given and scaled_noise(torch.tensor(given, dtype=torch.float64), white(image.dtype))


def _spacing(given: list[float] | None, image: Header, ndim: int) -> Sequence[float]:
    if given:
        if len(given) < ndim:
            raise ValueError("--spacing needs three sizes for a volume: depth, height and width")
        return given[-ndim:]
    axes = "ZYX"[-ndim:]
    sizes = [image.voxel.get(axis, image.voxel.get("X")) for axis in axes]
    if not all(sizes):
        return [1.0] * ndim
    # As ratios, so that a weight means the same whether or not a file is calibrated.
    return (np.array(sizes) / np.min(np.array(sizes))).round(6).tolist()


def _is_known(f: Tensor, known: Tensor | None, slab: Slab | None) -> Tensor | None:
    # All ranks have to state the same energy.
    has_holes = (~f.sum().isfinite()).to(f.dtype)[None]
    if (slab.combine_max(has_holes) if slab else has_holes).any():
        known = f.isfinite() if known is None else known & f.isfinite()
    if known is not None and not slab and not known.any():
        raise ValueError("the mask marks every pixel as missing")
    return known


def inpaint(setup: Setup, images: list[Header], target: Path) -> Plan:
    (image,), arguments = images, setup.arguments
    parts, known = parts_of(image), setup.known(image)
    if known is None and image.dtype.kind != "f":
        raise ValueError("integers hold no NaN, so --mask has to say what is missing")
    regularizer = _regularizer(setup, image, "framelet")
    options = {"memory": setup.memory(image, 1), "strength": arguments.strength}
    model = models.Inpaint(arguments.weight, regularizer, setup.solver, **options)

    def solve(images: list[Tensor], part: Part) -> Tensor:
        is_known = _is_known(images[0], known(part.results) if known else None, None)
        return images[0] if is_known is None or is_known.all() else model(images[0], is_known)

    return Plan(image, parts, solve, opacity=lambda alpha: alpha)


def superres(setup: Setup, images: list[Header], target: Path) -> Plan:
    arguments, middle = setup.arguments, images[len(images) // 2]
    result, parts = middle, parts_of(middle)
    if arguments.frames:
        result, parts = _clips(images, arguments.window)
    result = result.enlarged(arguments.scale)
    setup.check(result.pixels, "pixels of the result")
    if not isinstance(arguments.blur, str):
        setup.check(int(6 * (arguments.blur or 0) + 1) ** 2, "taps of the blur")
    elif arguments.blur == "auto" and not arguments.frames:
        raise ValueError("--blur auto needs --frames, as one frame does not show its lens's blur")
    kind: Any = partial(models.SuperResolve, memory=setup.memory(middle, 1))
    if arguments.frames:
        if arguments.memory is not None:
            raise ValueError("--frames cannot go through in tiles, so --memory cannot be set")
        kind = partial(models.MultiFrameSuperResolve, joint=arguments.joint)
    regularizer = _regularizer(setup, middle, None)
    names = "scale", "weight", "blur", "strength", "gamma"
    options = {name: getattr(arguments, name) for name in names} | {"noise": _noise(setup, middle)}
    model = kind(regularizer=regularizer, solver=setup.solver, **options).to(setup.device)

    def solve(images: list[Tensor], part: Part) -> Tensor:
        if not arguments.frames:
            return model(images[0], _is_known(images[0], None, None))
        frames = torch.cat(images)[None]
        return model(frames, setup.flows, _is_known(frames, None, None))

    def opacity(alpha: Tensor) -> Tensor:
        blur = None if arguments.blur == "auto" else arguments.blur
        own = {"regularizer": regularizer, "memory": setup.memory(middle, 1), "noise": 0.0}
        large = models.SuperResolve(arguments.scale, blur=blur, **own).to(setup.device)(alpha)
        # Ringing would leave ghosts in what is transparent, and let the ground through elsewhere.
        least, most = (
            F.interpolate(sign * F.max_pool2d(sign * alpha, 3, 1, 1), large.shape[2:])
            for sign in (-1, 1)
        )
        return large.clamp(least, most)

    return Plan(result, parts, solve, opacity=opacity)


def _clips(images: list[Header], window: int | None) -> tuple[Header, list[Part]]:
    """Frames lie along time, or one in each file. Channels and slices each have their own clip."""
    middle = images[len(images) // 2]
    long = [axis for axis, n in zip(middle.page_axes, middle.page_shape, strict=True) if n > 1]
    if len(images) == 1 and long:
        time = place_of(middle, "T", "--frames", stand_ins="Z")
        if window:
            return middle, [
                Part(around(clip.results, k, window), [page], clip.channel)
                for clip in parts_of(middle, time)
                for k, page in enumerate(clip.results)
            ]
        parts = [part._replace(results=[k]) for k, part in enumerate(parts_of(middle, time))]
        return middle.without({time}), parts
    if set(long) <= set(UNNAMED + "T") and len(long) < 2:
        return middle.without(set(range(len(middle.page_axes)))), [Part(None, [0])]
    if len({(image.page_axes, image.page_shape) for image in images}) > 1:
        raise ValueError("the frames differ in their channels or slices")
    return middle, parts_of(middle)
