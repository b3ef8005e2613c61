"""Keeps autocast and TF32 out of a solve: an adjoint has to be exact to converge.

torch's switches for TF32 are shared by all threads, and cannot be put back as they were. So they
are only read here, and each product that they would round takes another way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

_CONVOLUTIONS = {f"conv{kind}{ndim}d" for kind in ("", "_transpose") for ndim in (1, 2, 3)}
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "addmm", "baddbmm", "addbmm"}
_PRODUCTS |= {"linear", "einsum", "tensordot"}
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}

#: The kinds of device on which it is on, each with its dtype.
Autocast = tuple[tuple[str, torch.dtype], ...]
_suspended = ContextVar[Autocast]("suspended", default=())
#: The modes against TF32 that are on torch's stack, and the one that `unwatched` has taken off.
_modes = ContextVar[tuple["_Exactly", ...]]("modes", default=())
_lifted = ContextVar["_Exactly | None"]("lifted", default=None)

Result = TypeVar("Result")


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        devices = list(filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")))
        if devices and not torch.compiler.is_dynamo_compiling():
            token = _suspended.set(tuple((d, torch.get_autocast_dtype(d)) for d in devices))
            stack.callback(_suspended.reset, token)
        for device in devices:
            stack.enter_context(torch.autocast(device, enabled=False))
        if not torch.compiler.is_compiling() and (rounded := _rounded()):
            stack.enter_context(_under(_Exactly(rounded)))
        yield


def unwatched(action: Callable[..., Result], *args: Any) -> Result:
    """Call `action` outside the mode against TF32, which slows even `x.shape` down tenfold.

    Whatever may convolve or multiply matrices in there must do so under `watched`.
    """
    if not ((modes := _modes.get()) and has_torch_function((action,))):
        return action(*args)
    tokens = _modes.set(modes[:-1]), _lifted.set(modes[-1])
    try:
        # torch takes the innermost mode off its stack while that handles a call.
        return handle_torch_function(cast(Any, unwatched), (), action, *args)
    finally:
        _modes.reset(tokens[0])
        _lifted.reset(tokens[1])


def watched() -> AbstractContextManager[object]:
    """Put back the mode that `unwatched` has taken off."""
    return _under(mode) if (mode := _lifted.get()) else nullcontext()


@contextmanager
def _under(mode: _Exactly) -> Iterator[None]:
    token = _modes.set((*_modes.get(), mode))
    try:
        with mode:
            yield
    finally:
        _modes.reset(token)


def may_round(function: object) -> bool:
    """Whether TF32 can concern this function of torch's."""
    return getattr(function, "__name__", "") in _CONVOLUTIONS | _PRODUCTS


def callers_autocast() -> Autocast:
    """What `full_precision` has switched off."""
    return _suspended.get()


@contextmanager
def autocast_as(autocast: Autocast) -> Iterator[None]:
    with ExitStack() as stack:
        for device, dtype in autocast:
            # A weight that was cast and cached without gradients would not get one later.
            stack.enter_context(torch.autocast(device, dtype, cache_enabled=False))
        yield


def settings() -> tuple[object, ...]:
    """Return the switches of torch's that decide how a GPU computes."""
    backends: Any = torch.backends
    autocast = torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda")
    rounding = backends.cudnn.conv.fp32_precision, backends.cuda.matmul.fp32_precision
    cudnn = backends.cudnn.enabled, backends.cudnn.deterministic
    return torch.get_default_dtype(), torch.is_grad_enabled(), autocast, rounding, cudnn


def _rounded() -> dict[str, set[str]]:
    """For each function that the switches let round, the kinds of device on which they do."""
    backends: Any = torch.backends
    switches = [("cpu", backends.mkldnn.conv, backends.mkldnn.matmul)]
    if torch.cuda.is_initialized():
        switches.append(("cuda", backends.cudnn.conv, backends.cuda.matmul))
    found: dict[str, set[str]] = {}
    for device, *pair in switches:
        for switch, names in zip(pair, (_CONVOLUTIONS, _PRODUCTS), strict=True):
            for name in names if switch.fp32_precision in ("tf32", "bf16") else ():
                found.setdefault(name, set()).add(device)
    return found


class _Exactly(TorchFunctionMode):
    def __init__(self, rounded: dict[str, set[str]]) -> None:
        super().__init__()
        self._rounded = rounded

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name not in self._rounded or "out" in kwargs:
            return function(*args, **kwargs)
        tensors = list(_tensors([*args, *kwargs.values()]))
        if not all(x.dtype in _WIDER and x.device.type in self._rounded[name] for x in tensors):
            return function(*args, **kwargs)
        if tensors and torch.is_autocast_enabled(tensors[0].device.type):
            return function(*args, **kwargs)
        if name in _CONVOLUTIONS and (found := _by_cudnn(name, args, kwargs)) is not None:
            return found
        wide = function(*_widened(args), **{key: _widened(x) for key, x in kwargs.items()})
        return wide.to(_NARROWER[wide.dtype])


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif type(value) in (list, tuple):
            yield from _tensors(value)


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value.to(_WIDER[value.dtype]) if isinstance(value, Tensor) else value


class _Geometry(NamedTuple):
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    transposed: bool
    output_padding: Sequence[int]
    groups: int


def _by_cudnn(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
    """The usual convolutions, for which TF32 is the default and float64 would be slow."""
    ndim, is_transposed = int(name[-2]), "transpose" in name
    last = ("output_padding", "groups", "dilation") if is_transposed else ("dilation", "groups")
    names = ("input", "weight", "bias", "stride", "padding", *last)
    given = dict(zip(names, args, strict=False)) | kwargs
    x, bias = given["input"], given.get("bias")
    if not x.is_cuda or x.is_complex() or x.ndim != ndim + 2 or type(given.get("padding")) is str:
        return None

    def sizes(key: str, default: int) -> list[int]:
        value = given.get(key, default)
        values = [value] if isinstance(value, int) else list(value)
        return values * (ndim // len(values))

    grid = sizes("stride", 1), sizes("padding", 0), sizes("dilation", 1)
    geometry = _Geometry(*grid, is_transposed, sizes("output_padding", 0), given.get("groups", 1))
    y = _Convolution.apply(x, given["weight"], geometry)
    return y if bias is None else y + bias.reshape(-1, *(1,) * ndim)


class _Convolution(torch.autograd.Function):
    """Its derivative in the input is an adjoint, so that is exact too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weight: Tensor, geometry: _Geometry) -> Tensor:
        cudnn = torch.backends.cudnn
        repeats = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
        # No public function takes `allow_tf32`, the last argument, for one call.
        return torch._convolution(
            x, weight, None, *geometry, cudnn.benchmark, repeats, cudnn.enabled, False
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])
        ctx.geometry = inputs[2]

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), g = ctx.saved_tensors, ctx.geometry
        by_input = by_weight = None
        if ctx.needs_input_grad[0]:
            axes = zip(x.shape[2:], weight.shape[2:], g.stride, g.padding, g.dilation, strict=True)
            unseen = [
                0 if g.transposed else (n + 2 * p - d * (k - 1) - 1) % s for n, k, s, p, d in axes
            ]
            back = g._replace(transposed=not g.transposed, output_padding=unseen)
            by_input = _Convolution.apply(y, weight, back)
            # An output padding of a stride or more leaves entries that belong to no input.
            by_input = by_input[(..., *map(slice, x.shape[2:]))]
        if ctx.needs_input_grad[1]:
            wanted = (False, True, False)
            by_weight = torch.ops.aten.convolution_backward(y, x, weight, None, *g, wanted)[1]
        return by_input, by_weight, None

    @staticmethod
    def jvp(ctx: Any, dx: Tensor, dweight: Tensor, _: None) -> Tensor:
        (x, weight), apply = ctx.saved_tensors, _Convolution.apply
        return apply(dx, weight, ctx.geometry) + apply(x, dweight, ctx.geometry)
