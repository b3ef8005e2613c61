"""Gradients through the fixed point `z = step(z)`, with the memory of one iteration.

For a loss with gradient `g` at `z`, the adjoint `a = g + Jᵀa` is found by iterating, and then
sent back through one step to everything that the energy holds.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchpd._tensors import per_sample, sample_sum, squared_norm
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.method import Tensors
from torchpd.solvers.iteration.precision import full_precision
from torchpd.solvers.solution import ConvergenceWarning
from torchpd.solvers.stopping.schedule import next_check

# `tol` is meant for energies. The point at which this solve linearises is less exact than that.
_LOOSER, _FINEST, _COARSEST = 10, 1e-6, 1e-2


def attach(x: Tensors, run: Run, max_iter: int) -> Tensors:
    """The values `x`, with the gradient of the exact solution."""
    method, engine, point = run.method, run.engine, run.state.point
    with torch.no_grad():
        steps = {key: step.detach() for key, step in method.stationary(run.steps()).items()}
    solve = _AdjointSolve(run, steps, max_iter)
    stepped = engine.iterate(type(method).step, point, steps, 1)
    starts = [x0 for x0 in method.problem.x0.values() if x0.requires_grad]
    fixed = _FixedPoint.apply(solve, *(stepped[key] for key in point), *starts)
    readout = engine.call(type(method).readout, dict(zip(point, fixed, strict=True)), steps)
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
    def __init__(self, run: Run, steps: Tensors, max_iter: int) -> None:
        self.method, self.point, self.steps = run.method, run.state.point, steps
        self.tol, self.engine, self.max_iter = run.tol, run.engine.without_gradients(), max_iter

    def __call__(self, gradient: list[Tensor]) -> list[Tensor]:
        transposed = self._transposed()
        adjoint = anchor = gradient
        finished, clock = self.method.problem.zeros > 0, 0
        while clock < self.max_iter:
            check = min(next_check(clock + 1), self.max_iter)
            for _ in range(check - clock):
                adjoint = [a + g for a, g in zip(transposed(adjoint), gradient, strict=True)]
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

    def _transposed(self) -> Callable[[list[Tensor]], Sequence[Tensor]]:
        """The map `a -> Jᵀa` for the Jacobian `J` of one step."""
        with torch.enable_grad():
            inputs = {key: x.detach().requires_grad_() for key, x in self.point.items()}
            stepped = self.engine.iterate(type(self.method).step, inputs, self.steps, 1)
            # Keeps every entry in the graph, also one that the step ignores.
            outputs = [stepped[k] if stepped[k].requires_grad else 0 * inputs[k] for k in inputs]
        leaves = list(inputs.values())
        return lambda a: torch.autograd.grad(outputs, leaves, a, True, materialize_grads=True)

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
