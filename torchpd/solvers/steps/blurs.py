"""Finds the blurs that take FFTs among the operator blocks."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion import Correlation, Transform
from torchpd.fusion.calls import Way
from torchpd.operators import Blur, Identity, Operator
from torchpd.operators.algebra import compose, factors
from torchpd.operators.base import Plan, blank_output
from torchpd.solvers.methods.base import CARRIED
from torchpd.solvers.methods.shared_transforms import SharedBlur
from torchpd.solvers.problem.shapes import OperatorBlock
from torchpd.solvers.steps.primal_weights import BoundedBlock


class Blurring(NamedTuple):
    """A block that is `outer @ blur`."""

    outer: Operator
    blur: Blur

    @property
    def is_convolution(self) -> bool:
        """Under other boundaries, the blur of an image is no part of its circular convolution."""
        return self.blur.boundary in ("valid", "circular")

    def way(self, x: Tensor) -> Way:
        """As `Correlation.way`."""
        blur = self.blur
        has_kernel = blur.method == "auto" and blur.ndim == 2 and blur.boundary != "circular"
        return Correlation.way(blur._kernel(x)) if has_kernel and not x.is_complex() else "fft"

    def shared(
        self, bounded: BoundedBlock, x: Tensor, multiplier: Tensor, transform: Transform
    ) -> SharedBlur:
        blurred = blank_output(self.blur, x)
        outer = OperatorBlock(bounded.name, self.outer, blurred, bounded.summand.like)
        key = f"{CARRIED}{bounded.summand.index}/{bounded.name}"
        plan = Plan(outer.forward, outer.adjoint)
        return SharedBlur(bounded.block, key, multiplier, tuple(blurred.shape), plan, transform)

    def reads_past_border(self, x: Tensor) -> Tensor:
        """For each row of the block."""
        border, inside = torch.ones_like(x.real), [slice(None)] * x.ndim
        for axis in range(-self.blur.ndim, 0):
            taps = self.blur.kernel.shape[axis]
            inside[axis] = slice((taps - 1) // 2, x.shape[axis] - taps // 2)
        border[tuple(inside)] = 0
        absolute = self.outer.absolute()
        assert absolute is not None
        return absolute(border) > 0


def blurring(block: OperatorBlock, x: Tensor) -> Blurring | None:
    """If the block begins with a real blur that takes FFTs, and is no larger than the image."""
    *outers, blur = factors(block.operator)
    if block.is_foreign or type(blur) is not Blur or blur._is_direct or blur.kernel.is_complex():
        return None
    found = Blurring(functools.reduce(compose, [*outers, Identity()]), blur)
    if any(blur.kernel.shape[axis] > x.shape[axis] for axis in range(-blur.ndim, 0)):
        return None
    return found if found.is_convolution or found.outer.absolute() is not None else None
