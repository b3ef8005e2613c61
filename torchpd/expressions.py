"""Variables, and affine expressions of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, as_data, blank, cast, fits, given_sizes, hold, working_dtype
from torchpd.operators import Identity, Multiply, Operator
from torchpd.operators.algebra import compose
from torchpd.operators.base import blank_output
from torchpd.operators.reshaping import Expand, Reshape, SumOver, Unsqueeze
from torchpd.operators.selection import Block, Select

Values = Mapping[str, Tensor]


class Expression(nn.Module):
    """`sum(operator @ variable) - target`, kept as the tree that the user wrote.

    Calling it with a dict of tensors by variable name evaluates it.
    """

    __array_ufunc__ = None

    def names(self) -> list[str]:
        """The variables in it, in order of appearance."""
        operands = [child for child in self.children() if isinstance(child, Expression)]
        return list(dict.fromkeys(name for operand in operands for name in operand.names()))

    def blank(self, values: Values) -> Tensor:
        """A tensor of the value's shape and dtype, for less than it costs to evaluate."""
        return self(values)

    def operators(self, values: Values) -> dict[str, Operator]:
        """The linear part, as one operator per variable."""
        raise NotImplementedError

    def target(self, values: Values) -> Tensor | None:
        """Minus the constant part; None if there is none."""
        raise NotImplementedError

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        """Add zeros to `values` for variables whose shape follows, given a result `like`."""
        raise NotImplementedError

    def is_known(self, values: Values) -> bool:
        return all(name in values for name in self.names())

    def reshape(self, *sizes: Any) -> Expression:
        """As in torch. The first size is the batch's, and may be -1 beside another -1."""
        return Applied(Reshape(given_sizes(sizes)), self)

    def unsqueeze(self, dim: int) -> Expression:
        """With a new axis of size one."""
        return Applied(Unsqueeze(dim), self)

    def expand(self, *sizes: Any) -> Expression:
        """Repeated along axes of size one. It takes a size, or -1, for each axis."""
        return Applied(Expand(given_sizes(sizes)), self)

    def sum(self, dim: int | Sequence[int] | None = None, keepdim: bool = False) -> Expression:
        """Along one axis or several; by default, over each sample."""
        return Applied(SumOver(dim, keepdim), self)

    def __add__(self, other: Any) -> Expression:
        return Added(self, other) if isinstance(other, Expression) else Shifted(self, other, 1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return Added(self, -other) if isinstance(other, Expression) else Shifted(self, other, -1)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __neg__(self) -> Expression:
        return self * -1.0

    def __mul__(self, factor: Any) -> Expression:
        if isinstance(factor, Expression):
            _refuse("a product of two expressions")
        return Applied(Multiply(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Expression:
        if isinstance(divisor, Expression):
            _refuse("a quotient of two expressions")
        return self * (1 / as_data(divisor, "a divisor"))

    def __rmatmul__(self, operator: Any) -> Expression:
        if not isinstance(operator, Operator):
            raise TypeError("only an Operator applies to an expression; write Matrix(m) @ e")
        return Applied(operator, self)

    def __getitem__(self, key: Any) -> Expression:
        return Applied(Select(key), self)

    def __rtruediv__(self, other: Any) -> NoReturn:
        _refuse("dividing by an expression")

    def __pow__(self, exponent: Any) -> NoReturn:
        _refuse("a power of an expression")

    def __abs__(self) -> NoReturn:
        _refuse("abs of an expression")

    def __iter__(self) -> NoReturn:
        raise TypeError("an expression has no shape yet, so it cannot be iterated")


class Variable(Expression):
    """An unknown. It has no shape of its own, and is equal to any variable of its name.

    Args:
        name: Its key in a start and in an answer.

    Examples:
        >>> u = Variable("u")
        >>> (2 * u - 1).sum(1)({"u": torch.ones(1, 3)})
        tensor([3.])
    """

    def __new__(cls, name: str) -> Variable:
        # Unpickling may hash a variable before it restores its attributes.
        variable = super().__new__(cls)
        variable.__dict__["name"] = name
        return variable

    def __init__(self, name: str) -> None:
        super().__init__()
        if not isinstance(name, str) or not name:
            raise TypeError(f"a variable's name must be a non-empty string, not {name!r}")
        self.name = name

    def __getnewargs__(self) -> tuple[str]:
        return (self.name,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    def extra_repr(self) -> str:
        return repr(self.name)

    def forward(self, values: Values) -> Tensor:
        return values[self.name]

    def names(self) -> list[str]:
        return [self.name]

    def operators(self, values: Values) -> dict[str, Operator]:
        return {self.name: Identity()}

    def target(self, values: Values) -> Tensor | None:
        return None

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        if like is not None and self.name not in values:
            values[self.name] = like.new_zeros(like.shape, dtype=working_dtype(like.dtype))


class Applied(Expression):
    """`operator @ operand`."""

    def __init__(self, operator: Operator, operand: Expression) -> None:
        super().__init__()
        self.operator, self.operand = operator, operand

    def forward(self, values: Values) -> Tensor:
        return self.operator(self.operand(values))

    def blank(self, values: Values) -> Tensor:
        return blank_output(self.operator, self.operand.blank(values))

    def operators(self, values: Values) -> dict[str, Operator]:
        inner = self.operand.operators(values)
        return {name: compose(self.operator, operator) for name, operator in inner.items()}

    def target(self, values: Values) -> Tensor | None:
        target = self.operand.target(values)
        if target is None:
            return None
        return self.operator(target.expand(self.operand.blank(values).shape))

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        shape = None if like is None else self.operator.input_shape(tuple(like.shape))
        self.operand.infer(values, None if like is None or not shape else blank(like, shape))


class Shifted(Expression):
    """`operand + sign * constant`."""

    constant: Scalar

    def __init__(self, operand: Expression, constant: Scalar, sign: int) -> None:
        super().__init__()
        self.operand, self.sign = operand, sign
        hold(self, "constant", as_data(constant, "what is added to an expression"))

    def forward(self, values: Values) -> Tensor:
        value = self.operand(values)
        return torch.add(value, self._constant(value), alpha=self.sign)

    def blank(self, values: Values) -> Tensor:
        value = self.operand.blank(values)
        return _promoted(value, self._constant(value))

    def _constant(self, value: Tensor) -> Tensor:
        constant = cast(self.constant, value, "the data added to an expression")
        if not fits(constant.shape, value.shape):
            raise ValueError(
                f"data of shape {tuple(constant.shape)} does not match the shape "
                f"{tuple(value.shape)} of the expression in {', '.join(self.names())}; "
                "give x0 and the data the same batch, channel and spatial sizes"
            )
        return constant

    def operators(self, values: Values) -> dict[str, Operator]:
        return self.operand.operators(values)

    def target(self, values: Values) -> Tensor | None:
        constant = cast(self.constant, values[self.names()[0]], "the data")
        own, inner = constant if self.sign < 0 else -constant, self.operand.target(values)
        return own if inner is None else inner + own

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        if like is None and isinstance(self.constant, Tensor) and self.constant.ndim > 1:
            # Data may broadcast, so a known variable says more about the shape.
            self.operand.infer(values, None)
            like = self.constant
        self.operand.infer(values, like)


class Added(Expression):
    """`first + second`."""

    def __init__(self, first: Expression, second: Expression) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, values: Values) -> Tensor:
        return torch.add(*self._matching(self.first(values), self.second(values)))

    def blank(self, values: Values) -> Tensor:
        return _promoted(*self._matching(self.first.blank(values), self.second.blank(values)))

    def _matching(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        if first.shape != second.shape:
            raise ValueError(
                f"cannot add shape {tuple(first.shape)} (in {', '.join(self.first.names())}) "
                f"and shape {tuple(second.shape)} (in {', '.join(self.second.names())})"
            )
        return first, second

    def operators(self, values: Values) -> dict[str, Operator]:
        return _merged([self.first.operators(values), self.second.operators(values)])

    def target(self, values: Values) -> Tensor | None:
        first, second = self.first.target(values), self.second.target(values)
        return first if second is None else second if first is None else first + second

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        for known, other in ((self.first, self.second), (self.second, self.first)):
            if not other.is_known(values):
                other.infer(values, known.blank(values) if known.is_known(values) else like)


class Concatenated(Expression):
    """Expressions joined along one axis."""

    def __init__(self, pieces: Sequence[Expression], dim: int) -> None:
        super().__init__()
        self.pieces, self.dim = list(pieces), dim
        for index, piece in enumerate(pieces):
            self.add_module(str(index), piece)

    def forward(self, values: Values) -> Tensor:
        pieces = [piece(values) for piece in self.pieces]
        shapes = [tuple(piece.shape) for piece in pieces]
        ndim = len(shapes[0])
        if not -ndim < self.dim < ndim:
            raise ValueError(f"cat cannot join shapes {shapes} along dim={self.dim}")
        axis = self.dim % ndim
        if len({(shape[:axis], shape[axis + 1 :]) for shape in shapes}) > 1:
            raise ValueError(f"cat needs shapes that differ only along dim={axis}, not {shapes}")
        return torch.cat(pieces, axis)

    def operators(self, values: Values) -> dict[str, Operator]:
        shapes = [piece.blank(values).shape for piece in self.pieces]
        axis, sizes = self.dim % len(shapes[0]), [shape[self.dim] for shape in shapes]
        return _merged(
            [
                {
                    name: Block(operator, axis, sum(sizes[:index]), sum(sizes[index + 1 :]))
                    for name, operator in piece.operators(values).items()
                }
                for index, piece in enumerate(self.pieces)
            ]
        )

    def target(self, values: Values) -> Tensor | None:
        targets = [piece.target(values) for piece in self.pieces]
        if all(target is None for target in targets):
            return None
        zeros = [torch.zeros_like(piece.blank(values)) for piece in self.pieces]
        filled = [z if t is None else z + t for z, t in zip(zeros, targets, strict=True)]
        return torch.cat(filled, self.dim)

    def infer(self, values: dict[str, Tensor], like: Tensor | None) -> None:
        unknown = [piece for piece in self.pieces if not piece.is_known(values)]
        if like is None or len(unknown) != 1:
            for piece in unknown:
                piece.infer(values, None)
            return
        shape = list(like.shape)
        shape[self.dim] -= sum(
            p.blank(values).shape[self.dim] for p in self.pieces if p is not unknown[0]
        )
        unknown[0].infer(values, blank(like, tuple(shape)))


def cat(expressions: Sequence[Expression], dim: int = 1) -> Expression:
    """Join expressions along `dim`, which makes a block operator of them."""
    if not expressions or not all(isinstance(piece, Expression) for piece in expressions):
        raise TypeError("cat needs a non-empty list of expressions")
    if dim == 0:
        raise ValueError("cat cannot join along dim=0: samples are independent")
    return Concatenated(expressions, dim)


def _merged(parts: list[dict[str, Operator]]) -> dict[str, Operator]:
    merged: dict[str, Operator] = {}
    for part in parts:
        for name, operator in part.items():
            merged[name] = merged[name] + operator if name in merged else operator
    return merged


def _promoted(value: Tensor, other: Tensor) -> Tensor:
    dtype = torch.promote_types(value.dtype, other.dtype)
    return value if dtype == value.dtype else blank(value, value.shape, dtype)


def _refuse(what: str) -> NoReturn:
    raise TypeError(f"{what} is not affine; put what is not linear into a term")
