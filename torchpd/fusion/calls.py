"""Marks the functions that a recording must not simply run through."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Literal

import torch
from torch import Tensor

from torchpd._tensors import has_values
from torchpd.fusion import devices, recording
from torchpd.fusion.graph import Node, Shape
from torchpd.fusion.linear import Map, linear_pair
from torchpd.fusion.snapshot import Snapshot

_LARGE_MATRIX, _WIDE_MATRIX = 2**20, 32
# Up to so many bytes of taps, a GPU's kernel beats one FFT, as where an iteration shares them, and
# two. `benchmarks/gpu.py --only blur` times both.
_BEATS_ONE_FFT, _BEATS_TWO_FFTS = 4 * 13**2, 4 * 21**2

Way = Literal["fft", "direct", "separable"]
#: Whether no gradient is wanted of the linear calls' own tensors. They then keep their kernels.
are_constant = ContextVar("are_constant", default=False)


class Opaque:
    """A function from tensors to a tensor that stays a call between the kernels.

    It really runs each time, so it may do anything. To learn the result's shape and dtype, a
    recording runs it on zeros, unless it is given a tensor `like` the result. Calls that
    look alike share a recording, so `sizes` are whatever decides that shape besides the input's.
    Unless it `may_round`, it must not convolve or multiply matrices, for which a GPU takes TF32.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        label: str,
        like: Tensor | None = None,
        sizes: Sequence[int] = (),
        may_round: bool = True,
    ) -> None:
        self.function, self.label, self.sizes = function, label, tuple(sizes)
        self.may_round = may_round
        self.form = None if like is None else (like.shape, like.dtype)

    def __call__(self, *tensors: Tensor, like: Tensor | None = None) -> Tensor:
        return self.giving(self.form if like is None else (like.shape, like.dtype), *tensors)

    def giving(self, known: tuple[Shape, torch.dtype] | None, *tensors: Tensor) -> Tensor:
        """A call whose result has this shape and dtype."""
        recorder = recording.active()
        if recorder is None:
            return self.function(*tensors)

        def record() -> Tensor:
            if (form := known) is None:
                result = recorder.on_zeros(self.function, tensors, {})
                form = result.shape, result.dtype
            operands = [recorder.node(x) for x in (self, *tensors)]
            keywords = {"shape": torch.Size(form[0]), "dtype": form[1]}
            like = Node("input", (), *form)
            return recorder.call(
                Opaque._conformed, operands, keywords, like, self.label, self.may_round
            )

        return recording.unrecorded(record, tensors[0])

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        return self.function(*tensors)

    def _transposed(self, x: Tensor, *others: Tensor) -> Map | None:
        """Return the transpose between the kernels, if this is linear in `x` and knows it."""
        return None

    def _conformed(self, *tensors: Tensor, shape: Any, dtype: Any) -> Tensor:
        """A kernel trusts the shapes that were recorded, so they are enforced here."""
        if are_constant.get() and (transposed := self._transposed(*tensors)):
            forward, _ = linear_pair(lambda x: self._between_kernels(x, *tensors[1:]), transposed)
            result = forward(tensors[0])
        else:
            result = self._between_kernels(*tensors)
        if result.shape != shape:
            try:
                same_size = result.numel() == shape.numel()
                result = result.reshape(shape) if same_size else result.expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"{self.label} gave shape {tuple(result.shape)}, not {tuple(shape)}"
                ) from None
        return result if result.dtype == dtype else result.to(dtype)


class Correlation(Opaque):
    """`function` is the valid 2-D correlation with `taps`, of its input between zero margins.

    Between the kernels, a kernel takes its place if that is faster.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        label: str,
        taps: Tensor,
        margins: tuple[int, int],
        transpose: Correlation | None = None,
    ) -> None:
        super().__init__(function, label, sizes=(*taps.shape[-2:], *margins))
        self._taps, self._margins = taps, margins
        # Weak, as a cycle would keep the taps' graph alive.
        self._transpose = transpose and weakref.proxy(transpose)
        if transpose:
            transpose._transpose = weakref.proxy(self)
        self._planned: dict[Shape, Callable[[Tensor], Tensor] | None] = {}

    def _transposed(self, x: Tensor, *others: Tensor) -> Map | None:
        return self._transpose and self._transpose._between_kernels

    @staticmethod
    def way(taps: Tensor) -> Way:
        """How a fused iteration without gradients takes these taps."""
        if devices.suits_triton(taps):
            return "direct" if _bytes(taps) <= _BEATS_ONE_FFT else "fft"
        if not (has_values(taps) and devices.suits_loops(taps)):
            return "fft"
        from torchpd.fusion.cpu import correlation

        found = correlation.fastest(taps)
        if found is None:
            return "fft"
        return "direct" if isinstance(found, correlation.Table) else "separable"

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        (x,) = tensors
        if torch.is_grad_enabled() or x.dtype != self._taps.dtype or devices.missing(x.device):
            return self.function(x)
        if devices.has_triton(x):
            from torchpd.fusion.gpu.correlation import correlated

            if not devices.suits_triton(x, self._taps) or _bytes(self._taps) > _BEATS_TWO_FFTS:
                return self.function(x)
            return correlated(x, self._taps, self._margins, self.function)
        if x.shape not in self._planned:
            from torchpd.fusion.cpu import correlation

            self._planned[x.shape] = correlation.planned(x, self._taps, self._margins)
        return (self._planned[x.shape] or self.function)(x)


def _bytes(taps: Tensor) -> int:
    return taps.shape[-2:].numel() * taps.itemsize


class Product(Opaque):
    """`function` multiplies each row of its input by a `matrix` that suits, or by its transpose.

    Between the kernels, a kernel takes a single row.
    """

    @staticmethod
    def suits(matrix: Tensor) -> bool:
        """With fewer entries, the longer way to a kernel eats what it saves."""
        is_large = matrix.numel() >= _LARGE_MATRIX and matrix.shape[1] >= _WIDE_MATRIX
        return is_large and matrix.is_cpu and matrix.is_contiguous() and not matrix.is_neg()

    def __init__(
        self, function: Callable[[Tensor], Tensor], matrix: Tensor, is_transposed: bool
    ) -> None:
        super().__init__(function, "matrix product", sizes=(*matrix.shape, is_transposed))
        self._matrix, self._is_transposed = matrix, is_transposed

    def _between_kernels(self, *tensors: Tensor) -> Tensor:
        (x,), matrix = tensors, self._matrix
        if len(x) > 1 or x.dtype != matrix.dtype or not devices.suits_loops(x, matrix):
            return self.function(x)
        from torchpd.fusion.cpu import product

        return product.product(matrix, x, self._is_transposed)


class Foreign(Opaque):
    """A method of a user's object. It is fused if it is all primitives and changes nothing.

    Its `snapshot` holds everything that it can read, so a changed number or flag leads to a new
    recording. A method that looks at values, counts its calls or draws random numbers is opaque.
    """

    def __init__(self, owner: object, name: str) -> None:
        super().__init__(getattr(owner, name), f"{type(owner).__name__}.{name}")
        self.owner, self.name = owner, name
        #: Set once its snapshot has changed within a solve: recording anew each time would be slow.
        self.is_volatile = False

    def snapshot(self) -> Snapshot:
        return Snapshot(self.owner, self.name)

    def __call__(self, *tensors: Tensor, like: Tensor | None = None) -> Tensor:
        recorder = recording.active()
        fused = None if recorder is None else self._recorded(recorder, tensors)
        return super().__call__(*tensors, like=like) if fused is None else fused

    def _recorded(self, recorder: recording.Recorder, tensors: tuple[Tensor, ...]) -> Tensor | None:
        def snapshot() -> Snapshot:
            return recording.unrecorded(self.snapshot, tensors[0])

        if self.is_volatile or not (before := snapshot()).is_complete:
            return None
        copies = [x.clone() for x in tensors]
        try:
            with recorder.only_primitives(copies):
                result = self.function(*copies)
                recorder.node(result)
        except (recording.Unrecordable, Exception):
            # If the fault is the method's own, the real call will report it.
            result = None
        if snapshot() != before:
            before.restore()
            return None
        return result
