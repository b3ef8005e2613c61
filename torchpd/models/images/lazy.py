"""A model's call on a Dask array, which gives one that is not yet computed."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import fits
from torchpd.models.images import chunks, tiles, workers
from torchpd.models.images.chunks import Axis
from torchpd.models.images.inputs import as_tensor, check_rank, has_colours_last
from torchpd.models.images.sample import PIXELS, Window, indices, sample_of
from torchpd.models.images.survey import Probe, Recall, Sampling, Survey
from torchpd.models.images.tiles import Needs

# The side of the noise on which a model shows what it needs, and of a mask's coarse cells.
_PROBE, _CELL = 32, 8
# With more channels than these, the sample has fewer pixels.
_COLOURS = 4


@dataclass
class _Call:
    """The model with its arguments. Blocks of the arrays are `(1, C, *spatial)`."""

    model: Any
    names: list[str]
    kernel: Any
    #: Of the user's array.
    rank: int
    has_colours_last: bool

    def solved(self, blocks: Any, sample: int, window: Window, survey: Survey, on: Any) -> Tensor:
        given = {k: as_tensor(x, k).to(on) for k, x in zip(self.names, blocks, strict=True)}
        if (kernel := self.kernel) is not None:
            is_own = isinstance(kernel, Tensor) and kernel.ndim == len(window) + 2
            kernel = kernel[sample : sample + 1] if is_own and len(kernel) > 1 else kernel
            given["kernel"] = kernel.to(on)
        return self._narrowed(sample, window).to(on)(**given, survey=survey)

    def surveyed(self, sample: int, window: Window, share: float, *blocks: np.ndarray) -> bytes:
        with workers.turn():
            survey = Sampling(share, None, device := workers.device())
            if _has_data(self.names, blocks):
                self.solved(blocks, sample, window, survey, device)
        return survey.pack()

    def chunk(self, *blocks: Any, block_id: Any, axes: list[Axis], dtype_: np.dtype) -> np.ndarray:
        (*blocks, packed), (sample, _, *place) = blocks, block_id  # type: ignore[assignment]
        kept = [axis.kept(k) for axis, k in zip(axes, place, strict=True)]
        if not _has_data(self.names, blocks):
            return np.full(
                (*blocks[0].shape[:2], *(x.stop - x.start for x in kept)), np.nan, dtype_
            )
        with workers.turn():
            window, device = chunks.window_of(axes, place), workers.device()
            u = self.solved(blocks, sample, window, Recall(packed.item(), device), device)
        return u[tuple[Any, ...]((..., *kept))].cpu().numpy().astype(dtype_)

    def _narrowed(self, sample: int, window: Window) -> Any:
        """Return a copy of the model whose maps and numbers are those of this window."""
        parts, ndim = {}, len(window)
        for name in ("weight", "noise", "background"):
            if not isinstance(x := getattr(self.model, name, None), Tensor) or not x.ndim:
                continue
            is_turned = name == "background" and self.has_colours_last and x.ndim == self.rank
            part = x.detach().movedim(-1, -ndim - 1) if is_turned else x.detach()
            if len(part) > 1 and (part.ndim in (1, ndim + 2) or name == "noise"):
                part = part[sample : sample + 1]
            scale = math.ceil(getattr(self.model, "scale", 1))
            for axis, runs in zip(range(-1, -x.ndim - 1, -1), window[::-1], strict=False):
                if part.shape[axis] > 1:
                    part = part.index_select(axis, torch.from_numpy(indices(runs, scale)))
            parts[id(x)] = torch.nn.Parameter(part) if isinstance(x, torch.nn.Parameter) else part
        return copy.deepcopy(self.model, parts)


def called(model: Any, given: dict[str, Any]) -> da.Array:
    """Return the answer for the arguments, which are `given` by name."""
    f, ndim = given["f"], getattr(model, "ndim", 2)
    if given.get("slab"):
        raise ValueError("a Dask array has its own chunks, and cannot be a slab")
    if any(map(math.isnan, f.shape)):
        raise ValueError("the sizes of f's chunks are not known; call f.compute_chunk_sizes()")
    check_rank(f.shape, "f", ndim)
    is_turned = has_colours_last(f, f.shape, "f", ndim)
    arrays, kernel = _arrays(given, ndim, is_turned), given.get("kernel")
    if not (kernel is None or isinstance(kernel, torch.nn.Module)):
        kernel = as_tensor(kernel if isinstance(kernel, Tensor) else np.asarray(kernel), "kernel")
    call = _Call(copy.deepcopy(model).cpu(), list(arrays), kernel, f.ndim, is_turned)

    count, channels, *sizes = arrays["f"].shape
    dtype = np.dtype("f8" if f.dtype == np.float64 else "f4")
    needs, obstacle = _needs(call, arrays, sizes)
    if model._fills_holes:
        needs = needs.across(_widest_hole(arrays["known"]))
    scale = getattr(model, "scale", 1)
    axes = chunks.axes_for(sizes, channels, dtype.itemsize, [needs], model.memory, scale)
    is_cut = any(axis.count > 1 for axis in axes)
    if obstacle and is_cut:
        raise ValueError(f"{obstacle} cannot go through in chunks, and the whole exceeds memory")

    # One task holds the model for all chunks, and one for each sample holds its estimates.
    held = dask.delayed(call, traverse=False)
    surveys = [_survey(held, arrays, k) if is_cut else dask.delayed(b"") for k in range(count)]
    packed = da.concatenate(
        [da.from_delayed(dask.delayed(_boxed)(x, ndim), (1,) * (ndim + 2), object) for x in surveys]
    )
    runs = [[axis.window(k) for k in range(axis.count)] for axis in axes]
    results = [tuple(x.stop - x.start for x in map(a.result, range(a.count))) for a in axes]
    u = da.map_blocks(
        _chunk,
        held,
        *(_windows(x, runs) for x in arrays.values()),
        packed,
        axes=axes,
        dtype_=dtype,
        chunks=((1,) * count, (channels,), *results),
        meta=np.empty((0,) * (ndim + 2), dtype),
    )
    return (da.moveaxis(u, 1, -1) if is_turned else u)[(0,) * (ndim + 2 - f.ndim)]


def _chunk(call: _Call, *blocks: Any, block_id: Any = None, **options: Any) -> np.ndarray:
    return call.chunk(*blocks, block_id=block_id, **options)


def _boxed(packed: bytes, ndim: int) -> np.ndarray:
    """Return the estimates as a block that Dask hands to each chunk of their sample."""
    return np.array([packed], object).reshape((1,) * (ndim + 2))


def _has_data(names: list[str], blocks: Any) -> bool:
    given = dict(zip(names, blocks, strict=True))
    return bool((np.isfinite(given["f"]) & given.get("known", True)).any())


def _arrays(given: dict[str, Any], ndim: int, is_turned: bool) -> dict[str, da.Array]:
    """Return the image, and the arrays that go with it, as `(B, C, *spatial)`."""

    def arranged(x: Any) -> da.Array:
        x = da.asarray(x.detach().cpu().numpy() if isinstance(x, Tensor) else x)
        if is_turned and x.ndim > ndim:
            x = da.moveaxis(x, -1, -ndim - 1) if x.ndim == given["f"].ndim else x[:, None]
        return x[(None,) * (ndim + 2 - x.ndim)]

    arrays = {k: arranged(given[k]) for k in ("f", "known", "repeat") if given.get(k) is not None}
    if (known := arrays.get("known")) is not None and known.dtype != bool:
        # As for a tensor, a mask that reaches its type's white is cut at one half.
        white = 1 if known.dtype.kind == "f" else np.iinfo(known.dtype).max
        is_soft = known.dtype.kind == "f" or (known.max() == white)
        arrays["known"] = da.where(is_soft, known >= white / 2, known != 0)
    if isinstance(da.utils.meta_from_array(given["f"]), np.ma.MaskedArray):
        arrays["known"] = arrays.get("known", True) & ~arranged(da.ma.getmaskarray(given["f"]))
        arrays["f"] = arranged(da.ma.getdata(given["f"]))
    for name, x in arrays.items():
        if not fits(x.shape, arrays["f"].shape):
            raise ValueError(f"{name} has shape {given[name].shape}, but f has {given['f'].shape}")
    return {name: da.broadcast_to(x, arrays["f"].shape) for name, x in arrays.items()}


def _needs(call: _Call, arrays: dict[str, da.Array], sizes: list[int]) -> tuple[Needs, str | None]:
    """Start the model on a little noise. That also finds a wrong argument at once."""
    window = tuple((slice(0, min(n, _PROBE)),) for n in sizes)
    shape = (1, arrays["f"].shape[1], *(runs[0].stop for runs in window))
    noise = np.random.default_rng(0).random(shape, np.float32)
    blocks = [noise > 0 if name == "known" else noise for name in arrays]
    try:
        with torch.no_grad():
            call.solved(blocks, 0, window, Probe(), "cpu")
    except Probe.Stop as stop:
        return stop.args
    raise TypeError(f"{type(call.model).__name__} does not take a Dask array")


def _widest_hole(known: da.Array) -> int:
    known = da.pad(known, [(0, 0)] * 2 + [(0, -n % _CELL) for n in known.shape[2:]], "edge")
    cells = da.coarsen(np.any, known, {2: _CELL, 3: _CELL}).compute()
    return _CELL * tiles.widest_hole(torch.from_numpy(cells))


def _survey(held: Any, arrays: dict[str, da.Array], sample: int) -> Any:
    """Return the task that makes the estimates for one sample of the batch."""
    channels, *sizes = arrays["f"].shape[1:]
    window = sample_of(sizes, _COLOURS * PIXELS / channels)
    blocks = [_windows(x[sample : sample + 1], window) for x in arrays.values()]
    return held.surveyed(sample, window, blocks[0].size / channels / math.prod(sizes), *blocks)


def _windows(x: da.Array, runs: Any) -> da.Array:
    """Lay the runs of each spatial axis end to end, as one chunk each."""
    for axis, own in enumerate(runs, 2):
        x = da.concatenate([x[(slice(None),) * axis + (run,)] for run in own], axis)
    return x.rechunk((1, -1, *(tuple(run.stop - run.start for run in own) for own in runs)))
