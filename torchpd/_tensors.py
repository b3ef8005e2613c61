"""Tensor helpers shared by every layer."""

from __future__ import annotations

import functools
import math
import typing
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import handle_torch_function, has_torch_function

Scalar = Tensor | float
Shape = tuple[int, ...]
Method = TypeVar("Method", bound=Callable[..., Any])
Meaning = TypeVar("Meaning")
Fields = TypeVar("Fields", bound=tuple[Tensor, ...])

#: Whether the capture under way is this package's own, which has an answer for each read.
answers_reads = ContextVar("answers_reads", default=False)


def as_data(value: Any, name: str) -> Any:
    """Return `value` as a Python number or a tensor."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, (int, float, complex)):
        return value
    if isinstance(value, (np.ndarray, list, tuple)):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}")


def hold(module: nn.Module, name: str, value: Any) -> None:
    """Keep `value` on `module`: as a parameter if it is one, else as a buffer or a number."""
    value = None if value is None else as_data(value, name)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def real_dtype(x: Tensor) -> torch.dtype:
    return x.dtype.to_real()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision in which data of this dtype is solved."""
    if dtype.is_complex:
        return torch.promote_types(dtype, torch.complex64)
    return torch.float64 if dtype == torch.float64 else torch.float32


def with_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`dtype` is real. Complex stays complex."""
    return x.to(dtype.to_complex() if x.is_complex() else dtype)


def noise_level(dtype: torch.dtype) -> float:
    """The relative error of the few roundings that one iteration adds to an entry."""
    return 4 * torch.finfo(dtype).eps


def cast(value: Any, like: Tensor, name: str) -> Tensor:
    """`value` in the precision of `like`. Real stays real; another device is an error."""
    real = real_dtype(like)
    if not isinstance(value, Tensor):
        dtype = real.to_complex() if isinstance(value, complex) else real
        return torch.full((), value, dtype=dtype, device=like.device)
    if value.device != like.device and (value.ndim or value.device.type != "cpu"):
        raise ValueError(f"{name} is on device {value.device}, but the input is on {like.device}")
    return value.to(like.device, real.to_complex() if value.is_complex() else real)


def given_sizes(arguments: Sequence[Any]) -> Shape:
    """As torch takes them: one by one, or as one sequence."""
    is_one = len(arguments) == 1 and isinstance(arguments[0], Sequence)
    return tuple(arguments[0] if is_one else arguments)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target` without enlarging it."""
    return len(shape) <= len(target) and all(
        size in (1, wanted) for size, wanted in zip(shape[::-1], target[::-1], strict=False)
    )


def with_rank(x: Tensor, ndim: int) -> Tensor:
    """`x` with leading axes of size one, as broadcasting would add them."""
    return x if x.ndim == ndim else x.reshape((1,) * (ndim - x.ndim) + tuple(x.shape))


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """A `(B,)` tensor, shaped to broadcast against `like`."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def sample_sum(x: Tensor) -> Tensor:
    return x.sum(tuple(range(1, x.ndim))) if x.ndim > 1 else x


def sample_max(x: Tensor) -> Tensor:
    return x.amax(tuple(range(1, x.ndim))) if x.ndim > 1 else x


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product, entry by entry."""
    return (a.conj() * b).real if a.is_complex() or b.is_complex() else a * b


def chosen(samples: Tensor, theirs: Tensor, others: Tensor) -> Tensor:
    """`theirs` for the samples that a `(B,)` mask marks."""
    return torch.where(per_sample(samples, others), theirs, others)


def chosen_fields(samples: Tensor, theirs: Fields, others: Fields) -> Fields:
    """The same for named tuples of tensors whose last axis is the batch."""
    kind: Any = type(others)
    return kind(*(torch.where(samples, *pair) for pair in zip(theirs, others, strict=True)))


def blend(start: Tensor, end: Tensor, amount: Tensor) -> Tensor:
    return start + amount * (end - start)


def blank(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """Zeros that take no memory, for where only the shape, dtype and device matter."""
    return like.new_zeros((), dtype=dtype).expand(shape)


def squared_norm(x: Tensor, axes: Shape = ()) -> Tensor:
    """The sum of `abs(x)²` along `axes`, which stay with size one."""
    squares = inner(x, x)
    return squares.sum(axes, keepdim=True) if axes else squares


def is_differentiated(*tensors: Tensor) -> bool:
    """In either mode. Forward mode sets no flag on its tensors, but opens a level."""
    is_tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return is_tracked or forward_ad._current_level >= 0


def safe_sqrt(x: Tensor) -> Tensor:
    """A square root whose derivatives of every order are zero at zero."""
    if not (x.requires_grad or is_differentiated(x)):
        return x.sqrt()
    zero = x <= 0
    return torch.where(zero, 0, torch.where(zero, 1, x).sqrt())


def magnitude(x: Tensor, axes: Shape = ()) -> Tensor:
    """`abs(x)`, or the Euclidean norm along `axes`, with finite derivatives at zero."""
    return safe_sqrt(squared_norm(x, axes)) if axes or x.is_complex() else x.abs()


def hypot(a: Tensor, b: Scalar) -> Tensor:
    """`√(a² + b²)`. Unlike torch's, it goes to ONNX and has finite derivatives at zero."""
    return safe_sqrt(a * a + b * b)


def safe_divide(a: Scalar, b: Tensor, otherwise: Scalar = 0.0) -> Tensor:
    """`a / b`, and `otherwise` where `b` is zero, with finite derivatives."""
    zero = b == 0
    return torch.where(zero, otherwise, a / torch.where(zero, 1, b))


def noise(like: Tensor, seed: int = 0) -> Tensor:
    """Seeded uniform noise in [-1, 1], equal for all samples.

    It hashes each entry's position, so it touches no random state, needs no copy to the
    device, and survives tracing.
    """
    parts = 2 if like.is_complex() else 1
    bits = torch.arange(parts * math.prod(like.shape[1:]), device=like.device)
    bits = (bits + 0x3C6EF372 * (seed + 1)) & 0xFFFFFFFF
    for _ in range(3):
        bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    values = bits.to(real_dtype(like)) / 2**31 - 1
    if like.is_complex():
        values = torch.complex(values[0::2], values[1::2])
    return values.reshape(1, *like.shape[1:]).expand(like.shape).contiguous()


def is_in_torch_func() -> bool:
    # torch has no public way to ask this.
    return torch._C._are_functorch_transforms_active()


def outside_transforms(x: Tensor) -> AbstractContextManager[Any]:
    """Leaves the transforms of `torch.func` for work on `x` alone, unless they concern it."""
    is_apart = is_in_torch_func() and not torch._C._functorch.is_functorch_wrapped_tensor(x)
    return torch._C._DisableFuncTorch() if is_apart else nullcontext()


def is_transformed() -> bool:
    """Whether `torch.compile`, `torch.export` or `torch.func` is running this code."""
    return torch.compiler.is_compiling() or is_in_torch_func()


def untraced(method: Method) -> Method:
    """`torch.compile` runs it as it is. Unlike `torch.compiler.disable`, this imports nothing."""

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_traced = torch.compiler.is_dynamo_compiling()
        return (torch.compiler.disable(method) if is_traced else method)(*args, **kwargs)

    return typing.cast(Method, call)


def has_values(x: Tensor) -> bool:
    """Whether `x` holds numbers that Python can look at."""
    if is_transformed() or x.is_meta:
        return False
    # A fake tensor is a subclass whose memory is on the meta device.
    is_plain = type(x) in (Tensor, nn.Parameter) or x.layout != torch.strided
    return is_plain or x.untyped_storage().device.type != "meta"


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured, during which no value can be read."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def can_read(x: Tensor, may_wait: bool) -> bool:
    """Whether to look at the values of `x`. On a GPU that synchronises, so it needs `may_wait`."""
    if not has_values(x):
        return False
    return x.is_cpu or (may_wait and (answers_reads.get() or not is_capturing(x.device)))


def read(x: Tensor, meaning: Callable[[Any], Meaning]) -> Meaning:
    """Return `meaning(x.tolist())`. Values of the same meaning then share their CUDA graphs."""
    if has_torch_function((x,)):
        return handle_torch_function(typing.cast(Any, read), (x,), x, meaning)
    return meaning(x.tolist())


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Apple's GPUs have none, so theirs is taken on the CPU."""
    values, basis = torch.linalg.eigh(x.cpu() if x.is_mps else x)
    return values.to(x.device), basis.to(x.device)


def is_users(thing: object) -> bool:
    """Whether its class comes from outside this package."""
    return not type(thing).__module__.startswith("torchpd.")


def refuse(fault: Tensor | bool, message: str, *, wait: bool = False) -> None:
    """Raise `ValueError` if `fault` holds anywhere. A GPU is only asked if we may `wait`."""
    if isinstance(fault, Tensor):
        fault = can_read(fault, wait) and bool(fault.any())
    if fault:
        raise ValueError(message)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_constant(values: Sequence[object], name: str, advice: str) -> None:
    """Refuse a setting that wants a gradient and would not get one."""
    if any(isinstance(x, Tensor) and x.requires_grad for x in values):
        raise TypeError(f"{name} is a constant, and gets no gradient; to learn it, {advice}")
