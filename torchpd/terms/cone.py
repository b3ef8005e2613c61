"""What a term sees when it states itself for the conic solver."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import Shape


class Cone:
    """One sample of a term's argument, as a cvxpy matrix `z` with a row per pointwise value.

    The columns of a complex argument are its real parts, then its imaginary parts.
    """

    def __init__(
        self, cp: Any, flat: list[Any], shape: Shape, axes: Shape, sample: int, weight: Tensor
    ) -> None:
        self.cp, self.constraints = cp, list[Any]()
        self.is_complex = len(flat) == 2
        self.group_shape = tuple(shape[axis] for axis in axes)
        self._shape, self._axes, self._sample = shape, axes, sample
        order = self._arrange(torch.arange(math.prod(shape[1:])).reshape(1, *shape[1:]))
        self.z = cp.hstack([cp.reshape(v[order.ravel()], order.shape, order="C") for v in flat])
        self.weight = self.per_row(weight)

    def per_entry(self, data: Tensor) -> np.ndarray:
        """Data that broadcasts against the argument, arranged like `z`."""
        array = self._arrange(data)
        return np.hstack([array.real, array.imag]) if self.is_complex else array

    def per_row(self, data: Tensor) -> np.ndarray:
        return self._arrange(data)[:, 0]

    def norms(self) -> Any:
        """The Euclidean norm of each row."""
        return self.cp.abs(self.z[:, 0]) if self.z.shape[1] == 1 else self.cp.norm(self.z, axis=1)

    def magnitudes(self) -> Any:
        """The absolute value of each entry, a row per pointwise value."""
        if not self.is_complex:
            return self.cp.abs(self.z)
        cp, count = self.cp, self.z.shape[1] // 2
        parts = [cp.vec(self.z[:, k : k + count], order="C") for k in (0, count)]
        return cp.reshape(cp.norm(cp.vstack(parts), axis=0), (-1, count), order="C")

    def require(self, *constraints: Any) -> None:
        self.constraints += constraints

    def _arrange(self, data: Tensor) -> np.ndarray:
        data = data.detach().cpu().resolve_conj()
        data = data[[min(self._sample, len(data) - 1)]].expand(1, *self._shape[1:])
        last = tuple(range(-len(self._axes), 0))
        return data.movedim(self._axes, last).reshape(-1, math.prod(self.group_shape)).numpy()
