"""PDHG under a circulant preconditioner that shares its FFTs with the blurs.

With `F` the FFT, `k̂` a blur's multiplier and `t` the preconditioner's, the primal step is

    D  = t (conj(k̂) F y_blur + F Kᵀy_others)
    x⁺ = x - F⁻¹ D
    k * x⁺ = k * x - F⁻¹ k̂ D

So an iteration that carries `k * x` along takes four transforms, and not six.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchpd._tensors import Shape
from torchpd.expressions import Values
from torchpd.fusion import Transform
from torchpd.operators.base import Plan
from torchpd.solvers.methods.base import CARRIED, Tensors
from torchpd.solvers.methods.pdhg import PDHG
from torchpd.solvers.problem.shapes import OperatorBlock, Summand, total


class SharedBlur(NamedTuple):
    """A block that is `outer` of the leading entries of a circular convolution."""

    block: OperatorBlock
    #: Of the carried `k * x`, in a point.
    key: str
    multiplier: Tensor
    shape: Shape
    outer: Plan
    transform: Transform


class SharedTransforms(PDHG):
    """Without the carried blurs in a point, it takes the plain step."""

    def __init__(self, method: PDHG, blurs: list[SharedBlur]) -> None:
        super().__init__(method.problem, method.groups, method.duals, method.relaxes)
        self.solves, self.diagonal, self.blurs = method.solves, method.diagonal, blurs

    def carried(self, point: Tensors, steps: Tensors) -> Tensors:
        found = {}
        for block, key, multiplier, shape, _, transform in self.blurs:
            spectrum = transform.forward(point[f"x/{block.name}"]) * (multiplier / transform.points)
            found[key] = transform.backward(spectrum, shape).clone()
        return found

    def pair(self, point: Tensors) -> tuple[Tensors, list[Tensor]]:
        x, y = super().pair(point)
        return x | _carried_in(point), y

    def point(self, x: Values, y: list[Tensor]) -> Tensors:
        return super().point({name: x[name] for name in self.groups}, y) | _carried_in(x)

    def descend(self, x: Values, y: list[Tensor], steps: Tensors) -> Tensors:
        if not _carried_in(x):
            return super().descend(x, y, steps)
        blurs, slopes, following = {blur.block: blur for blur in self.blurs}, {}, {}
        for summand, dual in zip(self.duals, y, strict=True):
            for block in summand.blocks:
                adjoint = blurs[block].outer.adjoint if block in blurs else block.adjoint
                slopes[block] = adjoint(dual)
        for name in self.groups:
            own = [blur for blur in self.blurs if blur.block.name == name]
            others = [p for block, p in slopes.items() if block.name == name and block not in blurs]
            if not own:
                following[name] = self.descended(name, x, total(others) if others else None, steps)
                continue
            transform = own[0].transform
            spectra = [b.multiplier.conj() * transform.forward(slopes[b.block]) for b in own]
            spectra += [transform.forward(total(others))] if others else []
            move = steps[f"inverse/{name}"] * total(spectra)
            following[name] = x[name] - transform.backward(move, x[name].shape)
            for b in own:
                following[b.key] = x[b.key] - transform.backward(b.multiplier * move, b.shape)
        return following

    def argument(self, summand: Summand, x: Values) -> Tensor:
        blurs = {blur.block: blur for blur in self.blurs if blur.key in x}
        z = total(
            blurs[b].outer.forward(x[blurs[b].key]) if b in blurs else b.forward(x[b.name])
            for b in summand.blocks
        )
        return z if summand.target is None else z - summand.target


def _carried_in(tensors: Values) -> Tensors:
    return {key: x for key, x in tensors.items() if key.startswith(CARRIED)}
