"""From the flags and the file to what the restoring models are given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd.cli.kinds import Kind
from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, place_of
from torchpd.cli.setup import Setup
from torchpd.distributed import Slab
from torchpd.io.files import tell
from torchpd.io.header import Header
from torchpd.io.levels import white
from torchpd.models.images.inputs import scaled_noise

# With any of these, the learned enlargement takes a data step.
_CAMERA_FLAGS = "blur", "gamma", "frames"


def depth_of(setup: Setup, image: Header) -> int | None:
    """Return the place of the page axis along which all pages are solved together."""
    is_volume = image.is_volume and "Z" in image.page_axes
    if is_volume and image.length("Z") > 1:
        return image.page_axes.index("Z")
    # A volume of one slice is a plane.
    is_wanted = setup.arguments.volume and not is_volume
    if not (is_wanted or (setup.blurs and setup.blurs.needs_depth(image))):
        return None
    place = place_of(image, "Z", "--volume and 3-D kernels", stand_ins="T")
    if image.page_axes[place] == "T":
        tell("it has no depth, so its time points are solved together; --axes can rename them")
    return place


def regularizer_of(setup: Setup, kind: Kind, other: Any, suits: bool = True) -> Any:
    """Return the one that is named, or the network for a photograph that it `suits`, or `other`."""
    arguments = setup.arguments
    is_open = arguments.regularizer is None and arguments.weight is None
    found = arguments.regularizer or other
    if is_open and suits and kind.takes_network:
        faster = other or ("hessian" if arguments.command == "superres" else "tv")
        inform(
            f"uses the learned regulariser, made for photographs; --regularizer {faster} is faster"
        )
        found = "learned"
    has_camera = any(getattr(arguments, x, None) for x in _CAMERA_FLAGS)
    has_solve = arguments.command == "deconvolve" or has_camera
    has_outliers = getattr(arguments, "fidelity", None) in ("l1", "huber")
    if found == "learned" and setup.solver and not (has_solve or has_outliers):
        tell(
            "--tol and --iterations have no effect, as the learned regulariser needs no solve here"
        )
    return found


def noise_of(setup: Setup, image: Header) -> Tensor | None:
    """Return `--noise` in the units of the tensors that the models get."""
    given = setup.arguments.noise
    return given and scaled_noise(torch.tensor(given, dtype=torch.float64), white(image.dtype))


def spacing_of(setup: Setup, image: Header, ndim: int) -> Sequence[float]:
    if given := setup.arguments.spacing:
        if len(given) < ndim:
            raise ValueError("--spacing needs three sizes for a volume: depth, height and width")
        return given[-ndim:]
    axes = "ZYX"[-ndim:]
    sizes = [image.voxel.get(axis, image.voxel.get("X")) for axis in axes]
    if not all(sizes):
        return [1.0] * ndim
    # As ratios, so that a weight means the same whether or not a file is calibrated.
    return (np.array(sizes) / np.min(np.array(sizes))).round(6).tolist()


def shared(setup: Setup, image: Header, planes: int) -> dict[str, Any]:
    """Return the arguments that `Denoise` and `Deconvolve` have in common."""
    given = {name: getattr(setup.arguments, name) for name in ("weight", "strength")}
    memory, noise = setup.memory(image, planes), noise_of(setup, image)
    return given | {"solver": setup.solver, "memory": memory, "noise": noise}


def known_in(f: Tensor, known: Tensor | None, slab: Slab | None = None) -> Tensor | None:
    """Return where `f` is finite and the mask allows, or None if that is everywhere."""
    # All ranks have to state the same energy.
    has_holes = (~f.sum().isfinite()).to(f.dtype)[None]
    if (slab.combine_max(has_holes) if slab else has_holes).any():
        known = f.isfinite() if known is None else known & f.isfinite()
    if known is not None and not slab and not known.any():
        raise ValueError("the mask marks every pixel as missing")
    return known


def as_volume(pages: Tensor | None, ndim: int) -> Any:
    """Return `(pages, C, H, W)` as a model with so many axes takes them."""
    return pages.transpose(0, 1)[None] if ndim == 3 and pages is not None else pages


def as_pages(u: Tensor) -> Tensor:
    return u[0].transpose(0, 1) if u.ndim == 5 else u


def mask_of(known: Callable[..., Tensor] | None, part: Part) -> Tensor | None:
    """Return where `--mask` or `--known` leaves the part's pages known."""
    return known(part.pages or part.results, part.sites) if known else None
