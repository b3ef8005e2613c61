"""Gradients through the fixed point `z = step(z)`, with the memory of one iteration.

For a loss with gradient `g` at `z`, the adjoint `a = g + Jᵀa` is found by iterating, and then
sent back through one step to everything that the energy holds.
"""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchpd._tensors import per_sample, sample_sum, squared_norm
from torchpd.solvers.executor import Executor
from torchpd.solvers.method import Tensors
from torchpd.solvers.precision import full_precision
from torchpd.solvers.run import Run
from torchpd.solvers.solution import ConvergenceWarning
from torchpd.solvers.stopping import next_check

# `tol` is meant for energies. The point at which this solve linearises is less exact than that.
_LOOSER, _FINEST, _COARSEST = 10, 1e-6, 1e-2


def attach(x: Tensors, run: Run, compilation: bool | str, max_iter: int) -> Tensors:
    """The values `x`, with the gradient of the exact solution."""
    method, point = run.method, run.state.point
    with torch.no_grad():
        steps = method.stationary_steps(run.state.memory, run.state.clock)
        steps = {key: step.detach() for key, step in steps.items()}
    solve = _AdjointSolve(run, steps, compilation, max_iter)
    stepped = method.step(point, steps)
    starts = [x0 for x0 in method.problem.x0.values() if x0.requires_grad]
    fixed = _FixedPoint.apply(solve, *(stepped[key] for key in point), *starts)
    readout = method.readout(dict(zip(point, fixed, strict=True)), steps)
    return {name: x[name] + (readout[name] - readout[name].detach()) for name in x}


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: _AdjointSolve, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.solve, ctx.starts = solve, [x.detach() for x in tensors[len(solve.point) :]]
        return tuple(x.detach() for x in solve.point.values())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision():
            adjoint = ctx.solve(list(gradients))
        # A solution does not depend on where the search began.
        return None, *adjoint, *map(torch.zeros_like, ctx.starts)


class _AdjointSolve:
    def __init__(self, run: Run, steps: Tensors, compilation: bool | str, max_iter: int) -> None:
        self.method, self.point, self.steps = run.method, run.state.point, steps
        self.tol, self.compilation, self.max_iter = run.tol, compilation, max_iter

    def __call__(self, gradient: list[Tensor]) -> list[Tensor]:
        executor = Executor(self.method, self.compilation, records=True)
        transposed = executor.transposed(self.point, self.steps)
        adjoint = anchor = gradient
        finished, clock = self.method.problem.zeros > 0, 0
        while clock < self.max_iter:
            check = min(next_check(clock + 1), self.max_iter)
            executor.expect(check - clock if self.tol is not None else self.max_iter - clock)
            for _ in range(check - clock):
                adjoint = transposed(adjoint, gradient)
            clock = check
            if self.tol is None:
                continue
            adjoint = [
                torch.where(per_sample(finished, new), old, new)
                for old, new in zip(anchor, adjoint, strict=True)
            ]
            finished = finished | ~self._is_moving(adjoint, anchor, self.tol)
            if finished.all():
                break
            anchor = adjoint
        else:
            if self.tol is not None:
                warnings.warn(
                    f"the backward solve of samples {(~finished).nonzero().flatten().tolist()} "
                    f"fell short in {self.max_iter} iterations: their gradients are inexact. "
                    "Raise max_iter, or make the minimiser unique with a small SquaredL2.",
                    ConvergenceWarning,
                    stacklevel=1,
                )
        return adjoint

    def _is_moving(self, adjoint: list[Tensor], anchor: list[Tensor], tol: float) -> Tensor:
        """Lengths are in the metric of the steps, where primal and dual entries compare.

        Only the variables have to settle. Duals are seldom unique, and can drift for long
        without any effect.
        """
        way = size = self.method.problem.zeros
        for key, new, old in zip(self.point, adjoint, anchor, strict=True):
            metric = self.method.metric(key, self.steps)
            size = size + sample_sum(squared_norm(new) * metric)
            if not key.startswith("y/"):
                way = way + sample_sum(squared_norm(new - old) * metric)
        return (
            way
            > max(min(_LOOSER * tol, _COARSEST), _FINEST, 100 * torch.finfo(way.dtype).eps) ** 2
            * size
        )
