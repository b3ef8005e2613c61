"""A model's call on an xarray, which keeps its dimensions and coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from torch import Tensor


def called(model: Callable[..., Any], given: dict[str, Any], scale: float) -> xarray.DataArray:
    """Call the model on the data of its arguments, which are `given` by name."""
    f = given["f"]

    def data(name: str, x: Any) -> Any:
        if not isinstance(x, xarray.DataArray):
            return x
        return (
            x.data
            if name == "kernel"
            else xarray.align(x, f, join="exact")[0].broadcast_like(f).transpose(*f.dims).data
        )

    u = model(**{name: data(name, x) for name, x in given.items()})
    u = u.detach().cpu().numpy() if isinstance(u, Tensor) else u
    grown = {dim: n for dim, n in zip(f.dims, u.shape, strict=True) if n != f.sizes[dim]}
    coords = {}
    for name, x in f.coords.items():
        for dim in (dim for dim in x.dims if dim in grown):
            x = _finer(x, dim, grown[dim], scale)
        coords[name] = x
    return xarray.DataArray(u, coords, f.dims, f.name, f.attrs)


def _finer(x: Any, dim: Any, count: int, scale: float) -> Any:
    """Return the coordinates of the smaller pixels' centres. Labels are those of the nearest."""
    x, last = getattr(x, "variable", x), x.sizes[dim] - 1
    places = (np.arange(count) + 0.5) / scale - 0.5
    if x.dtype.kind not in "iuf" or not last:
        return x.to_base_variable().isel({dim: places.round().astype(int).clip(0, last)})
    left = places.astype(int).clip(0, last - 1)
    a, b = (x.to_base_variable().astype(float).isel({dim: k}) for k in (left, left + 1))
    return a.copy(data=(a + (b - a) * xarray.Variable(dim, places - left)).data)
