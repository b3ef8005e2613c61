"""The graph of a function of tensors, and the primitives that it is made of.

| `op` | result | `detail` |
| --- | --- | --- |
| `input`, `number` | a given tensor; a Python number | nothing; the number |
| those of `POINTWISE`, and `cast` | entry by entry, with broadcasting | |
| `shift` | `x[i + offset]` along an axis, zero past its ends | the axis and the offset |
| `reshape` | axes of size one added or dropped | the source of each axis, or None |
| `expand`, `cat` | as in torch | nothing; the axis |
| `sum`, `amax` | a reduction that keeps its axes | the axes |
| `real`, `imag`; `complex` | a part of a complex tensor in memory; one made of two parts | |
| `call`, `item` | any other function; one of its results | a `Call`; the result's position |

No other primitive takes a complex tensor. The derivative of each primitive but `call`
is again made of primitives.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Shape = tuple[int, ...]

#: What each pointwise primitive means. `clip` and `pow` take numbers, `clamp` takes tensors.
POINTWISE: dict[str, Callable[..., Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in (
            *("add", "sub", "mul", "div", "neg", "abs", "sqrt", "rsqrt", "floor", "pow"),
            *("exp", "log", "log1p", "sigmoid", "maximum", "minimum", "clamp", "where"),
            *("lt", "le", "eq", "ne", "clone", "detach"),
        )
    },
    "clip": torch.clamp,
    "and": torch.logical_and,
    "or": torch.logical_or,
    "not": torch.logical_not,
    "real": torch.real,
    "imag": torch.imag,
    "complex": torch.complex,
}
COMPARISONS = ("lt", "le", "eq", "ne")
LOGICAL = ("and", "or", "not")
REDUCTIONS = ("sum", "amax")
VIEWS = ("shift", "reshape", "expand")
DTYPES = (torch.bool, torch.float32, torch.float64)
COMPLEX_DTYPES = (torch.complex64, torch.complex128)

_serials = itertools.count()


class Unknown(Exception):
    """The primitives cannot express this call."""


class Node:
    """One tensor. Its `serial` is higher than those of its operands."""

    __slots__ = ("detail", "dtype", "op", "operands", "serial", "shape")

    def __init__(
        self,
        op: str,
        operands: Sequence[Node],
        shape: Sequence[int],
        dtype: torch.dtype,
        detail: Any = None,
    ) -> None:
        self.op, self.operands, self.detail = op, tuple(operands), detail
        self.shape, self.dtype, self.serial = tuple(shape), dtype, next(_serials)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __add__(self, other: Operand) -> Node:
        return pointwise("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return pointwise("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return pointwise("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return pointwise("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return pointwise("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return pointwise("div", other, self)

    def __neg__(self) -> Node:
        return pointwise("neg", self)

    def __lt__(self, other: Operand) -> Node:
        return pointwise("lt", self, other)

    def __le__(self, other: Operand) -> Node:
        return pointwise("le", self, other)

    def __gt__(self, other: Operand) -> Node:
        return pointwise("lt", other, self)

    def __ge__(self, other: Operand) -> Node:
        return pointwise("le", other, self)

    def __and__(self, other: Node) -> Node:
        return pointwise("and", self, other)

    def __or__(self, other: Node) -> Node:
        return pointwise("or", self, other)

    def __invert__(self) -> Node:
        return pointwise("not", self)

    def equals(self, other: Operand) -> Node:
        """`==` itself stays the identity of nodes, as they are keys of dicts."""
        return pointwise("eq", self, other)


Operand = Node | float


def ancestry(outputs: Iterable[Node], leaves: Container[Node]) -> list[Node]:
    """The outputs and all that they need, back to the `leaves`, with operands first."""
    found, pending = set(), list(outputs)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            if node not in leaves:
                pending += node.operands
    return sorted(found, key=lambda node: node.serial)


def number(value: float, dtype: torch.dtype) -> Node:
    if not isinstance(value, (int, float)):
        raise Unknown
    return _primitive("number", (), (), dtype, float(value))


def full(shape: Sequence[int], value: float, dtype: torch.dtype) -> Node:
    return expand(number(value, dtype), shape)


def cast(x: Operand, dtype: torch.dtype) -> Node:
    if not isinstance(x, Node):
        return number(x, dtype)
    return x if x.dtype == dtype else _primitive("cast", (x,), x.shape, dtype)


def pointwise(op: str, *operands: Operand) -> Node:
    """Operands are promoted as in torch."""
    conditions, values = (operands[:1], operands[1:]) if op == "where" else ((), operands)
    dtype = _common_dtype(values)
    if dtype == torch.bool and op not in (*LOGICAL, "where", "clone", "detach"):
        raise Unknown
    if op in LOGICAL and dtype != torch.bool:
        raise Unknown
    if conditions and _common_dtype(conditions) != torch.bool:
        raise Unknown
    nodes = [cast(x, torch.bool) for x in conditions] + [cast(x, dtype) for x in values]
    shape = functools.reduce(_broadcast, [node.shape for node in nodes])
    return _primitive(op, nodes, shape, torch.bool if op in COMPARISONS else dtype)


def where(condition: Node, a: Operand, b: Operand) -> Node:
    return pointwise("where", condition, a, b)


def parts(x: Node) -> tuple[Node, ...]:
    """The real and the imaginary one."""
    if x.op == "complex":
        return x.operands
    if x.dtype not in COMPLEX_DTYPES or 0 in x.shape:
        raise Unknown
    return tuple(Node(op, (x,), x.shape, x.dtype.to_real()) for op in ("real", "imag"))


def joined(real: Operand, imag: Operand) -> Node:
    both = pointwise("add", real, imag)
    halves = [expand(cast(x, both.dtype), both.shape) for x in (real, imag)]
    return Node("complex", halves, both.shape, both.dtype.to_complex())


def entrywise(op: str, *operands: Node) -> Node:
    """A linear `pointwise` primitive of tensors that are all real or all complex."""
    if not operands[0].dtype.is_complex:
        return pointwise(op, *operands)
    return joined(*(pointwise(op, *half) for half in zip(*map(parts, operands), strict=True)))


def shift(x: Node, axis: int, offset: int, size: int) -> Node:
    if offset == 0 and size == x.shape[axis]:
        return x
    return _primitive("shift", (x,), _resized(x.shape, axis, size), x.dtype, (axis, offset))


def reshape(x: Node, sources: Sequence[int | None]) -> Node:
    if tuple(sources) == tuple(range(x.ndim)):
        return x
    if any(size != 1 and axis not in sources for axis, size in enumerate(x.shape)):
        raise Unknown
    shape = [1 if source is None else x.shape[source] for source in sources]
    return _primitive("reshape", (x,), shape, x.dtype, tuple(sources))


def expand(x: Node, shape: Sequence[int]) -> Node:
    if _broadcast(x.shape, tuple(shape)) != tuple(shape):
        raise Unknown
    return x if x.shape == tuple(shape) else _primitive("expand", (x,), shape, x.dtype)


def cat(pieces: Sequence[Node], axis: int) -> Node:
    if len({(_resized(piece.shape, axis, 1), piece.dtype) for piece in pieces}) != 1:
        raise Unknown
    shape = _resized(pieces[0].shape, axis, sum(piece.shape[axis] for piece in pieces))
    return _primitive("cat", pieces, shape, pieces[0].dtype, axis)


def reduce(op: str, x: Node, axes: Iterable[int]) -> Node:
    if x.dtype == torch.bool:
        raise Unknown
    axes = tuple(sorted(axes))
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    return _primitive(op, (x,), shape, x.dtype, axes) if axes else x


def sum_to(x: Node, shape: Shape) -> Node:
    """The adjoint of broadcasting from `shape`."""
    if x.shape == shape:
        return x
    added = x.ndim - len(shape)
    sizes = zip((None,) * added + shape, x.shape, strict=True)
    summed = reduce("sum", x, [axis for axis, (a, b) in enumerate(sizes) if a != b])
    return reshape(summed, range(added, x.ndim))


def by_torch(node: Node, operands: Sequence[Any], device: torch.device) -> Tensor:
    """The value of a primitive, from the values of its operands."""
    match node.op:
        case "number":
            return torch.full((), node.detail, dtype=node.dtype, device=device)
        case "cast":
            return operands[0].to(node.dtype)
        case "shift":
            axis, offset = node.detail
            return _shifted(operands[0], axis, offset, node.shape[axis])
        case "reshape" | "expand":
            return getattr(operands[0], node.op)(node.shape)
        case "cat":
            return torch.cat(list(operands), node.detail)
        case "sum" | "amax":
            return getattr(operands[0], node.op)(node.detail, keepdim=True)
        case "clip" | "pow":
            return POINTWISE[node.op](operands[0], *(x.detail for x in node.operands[1:]))
    return POINTWISE[node.op](*operands)


def evaluate(
    inputs: Sequence[Node], outputs: Sequence[Node], tensors: Sequence[Tensor], device: torch.device
) -> list[Tensor]:
    """A graph of primitives, computed by torch. Each value is freed after its last reader."""
    values = dict(zip(inputs, tensors, strict=True))
    order = [node for node in ancestry(outputs, values) if node not in values]
    readers = Counter([*outputs, *(x for node in order for x in node.operands)])
    for node in order:
        values[node] = by_torch(node, [values[x] for x in node.operands], device)
        for operand in node.operands:
            readers[operand] -= 1
            if not readers[operand]:
                del values[operand]
    return [values[node] for node in outputs]


def _shifted(x: Tensor, axis: int, offset: int, size: int) -> Tensor:
    before, after = -offset, offset + size - x.shape[axis]
    if before <= 0 and after <= 0:
        return x.narrow(axis, offset, size)
    return F.pad(x, (0, 0) * (x.ndim - 1 - axis) + (before, after))


def _primitive(
    op: str, operands: Sequence[Node], shape: Sequence[int], dtype: torch.dtype, detail: Any = None
) -> Node:
    node = Node(op, operands, shape, dtype, detail)
    for x in (node, *operands):
        if x.dtype not in DTYPES or (x.shape and min(x.shape) < 1):
            raise Unknown
    return node


def _common_dtype(operands: Sequence[Operand]) -> torch.dtype:
    tensors = [x for x in operands if isinstance(x, Node)]
    dtypes = {x.dtype for x in tensors}
    if not dtypes.issubset(DTYPES):
        raise Unknown
    if len(dtypes) == 1 and torch.bool not in dtypes:
        return dtypes.pop()
    if floats := [x for x in tensors if x.dtype != torch.bool]:
        deciding = [x for x in floats if x.ndim] or floats
        return max((x.dtype for x in deciding), key=DTYPES.index)
    if any(isinstance(x, float) for x in operands):
        return torch.get_default_dtype()
    if not all(isinstance(x, (Node, bool)) for x in operands):
        raise Unknown
    return torch.bool


@functools.lru_cache(maxsize=1024)
def _broadcast(a: Shape, b: Shape) -> Shape:
    if a == b or not b:
        return a
    pairs = list(itertools.zip_longest(a[::-1], b[::-1], fillvalue=1))
    if any(m != n and 1 not in (m, n) for m, n in pairs):
        raise Unknown
    return tuple(n if m == 1 else m for m, n in reversed(pairs))


def _resized(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])
