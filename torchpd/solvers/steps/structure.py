"""What an energy's structure allows: which preconditioners suit it, and where FFTs run anyway."""

from __future__ import annotations

from functools import cached_property

from torchpd.fusion.calls import Way
from torchpd.solvers.methods.base import Method
from torchpd.solvers.problem.shapes import OperatorBlock
from torchpd.solvers.steps.blurs import blurring
from torchpd.solvers.steps.circulant import Circulant
from torchpd.solvers.steps.preconditioners import Dense, Preconditioner, suitable

# Setting up a dense preconditioner costs one iteration for each of this many entries.
_ENTRIES_PER_ITERATION = 20_000


class Structure:
    """If it `has_kernels`, the iteration is fused and needs no gradient."""

    def __init__(self, method: Method, has_kernels: bool, wants_circulant: bool) -> None:
        self._method, self._problem = method, method.problem
        self._has_kernels, self._wants_circulant = has_kernels, wants_circulant

    @cached_property
    def kinds(self) -> dict[str, type[Preconditioner]]:
        """Of the variables that one suits."""
        found = {k: suitable(self._method, k, not self._wants_circulant) for k in self._problem.x0}
        return {name: kind for name, kind in found.items() if kind}

    @cached_property
    def blurs(self) -> dict[OperatorBlock, Way]:
        """The large ones, each with the way in which the iteration convolves."""
        x0, blocks = self._problem.x0, (b for s in self._problem.summands for b in s.blocks)
        return {
            block: found.way(x0[block.name]) if self._has_kernels else "fft"
            for block in blocks
            if (found := blurring(block, x0[block.name]))
        }

    @property
    def has_cheap_blurs(self) -> bool:
        """Whether each is separable on a CPU, or has an exact Fourier prox. Then the preconditioner
        gets only the first digits sooner than diagonal steps do."""
        dualised = [block for summand in self._method.duals for block in summand.blocks]
        return all(way == "separable" or block not in dualised for block, way in self.blurs.items())

    @property
    def has_constrained_blur(self) -> bool:
        """Whether one lies in a constraint. That has no curvature to set the preconditioner's first
        weights, and they take dozens of iterations to adapt."""
        constraints = (s for s in self._problem.summands if s.function.is_constraint)
        return any(block in self.blurs for summand in constraints for block in summand.blocks)

    @cached_property
    def circulant(self) -> list[str]:
        """The variables that call for that preconditioner from the start."""
        names = self._problem.x0 if self._wants_circulant else {block.name for block in self.blurs}
        return sorted(name for name in names if self.kinds.get(name) is Circulant)

    @cached_property
    def dense_cost(self) -> float:
        """In iterations; zero if no dense preconditioner suits."""
        dense = (self._problem.x0[name] for name, kind in self.kinds.items() if kind is Dense)
        return sum(x.numel() * x[0].numel() for x in dense) / _ENTRIES_PER_ITERATION
