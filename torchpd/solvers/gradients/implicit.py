"""Gradients through the fixed point `z = step(z)`, with memory that does not grow with the count.

For a loss with gradient `g` at `z`, the adjoint `a = g + Jᵀa` is solved for, and then sent back
through one step to everything that the energy holds.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import per_sample, sample_max
from torchpd.solvers.driver.run import Run
from torchpd.solvers.gradients.krylov import gmres
from torchpd.solvers.gradients.linearisation import ROUGHEST, Linearisation, loosened
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.conjugate_gradients import PRODUCT, ConjugateGradients
from torchpd.solvers.solution import ConvergenceWarning, Status
from torchpd.solvers.steps.stepper import Stepper

# One product of the Krylov method is this many iterations, which cost less than its own sums.
# A network's iteration does not, so there it is one.
_STRIDE = 12
# Of the backward solve. Duals are seldom unique, which can keep it up without any effect.
_FINEST, _RESIDUAL, _ENOUGH = 1e-8, 1e-4, 3e-3
# At a rough `tol`, the point itself makes the gradient this inexact.
_ROUGH_RESIDUAL = 0.05


def attach(
    x: Tensors, linearisation: Linearisation, max_iter: int, tol: float | None, least: float
) -> Tensors:
    """The values `x`, with the gradient of the exact solution.

    The backward solve need not go below the residual `least`.
    """
    driver = linearisation.driver
    if tol is not None:
        is_rough = (driver.codes == Status.CONVERGED.code) & (
            driver.errors() > loosened(ROUGHEST, tol, max(tol, ROUGHEST))
        )
        _warn("forward", is_rough, max_iter)

    def readout_of(run: Run) -> Tensors:
        return _readout(
            run, _AdjointSolve(run, *(at := linearisation.of(run)), max_iter, tol, least), *at
        )

    readout = driver.gather(readout_of, linearisation.phases())
    return {name: x[name] + (readout[name] - readout[name].detach()) for name in x}


def _warn(kind: str, samples: Tensor, max_iter: int) -> None:
    if samples.any():
        warnings.warn(
            f"the {kind} solve of samples {samples.nonzero().flatten().tolist()} fell short of "
            f"what a gradient needs in {max_iter} iterations: their gradients are inexact. "
            "Raise max_iter, or make the minimiser unique with a small SquaredL2.",
            ConvergenceWarning,
            stacklevel=1,
        )


def _readout(run: Run, solve: _AdjointSolve, point: Tensors, steps: Tensors) -> Tensors:
    engine = run.engine
    stepped = engine.iterate(Stepper.step, point, steps, 1)
    starts = [x0 for x0 in run.stepper.problem.x0.values() if x0.requires_grad]
    fixed = _FixedPoint.apply(solve, *(stepped[key] for key in point), *starts)
    return engine.call(Stepper.readout, dict(zip(point, fixed, strict=True)), steps)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: _AdjointSolve, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.solve = solve
        ctx.save_for_backward(*tensors)
        return tuple(x.detach() for x in solve.point.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        # Activation checkpointing lets them be read only once.
        saved = ctx.saved_tensors
        adjoint = _Adjoint.apply(ctx.solve, *gradients, *saved)
        # A solution does not depend on where the search began.
        return None, *adjoint, *map(torch.zeros_like, saved[len(gradients) :])


class _Adjoint(torch.autograd.Function):
    """It takes all that the adjoint depends on, so that no second derivative can pass it by."""

    @staticmethod
    def forward(ctx: Any, solve: _AdjointSolve, *tensors: Tensor) -> tuple[Tensor, ...]:
        with full_precision():
            return tuple(solve(dict(zip(solve.point, tensors, strict=False))).values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError(
            'an implicit gradient has no derivative; give the solver gradient="unrolled"'
        )


class _AdjointSolve:
    def __init__(
        self,
        run: Run,
        point: Tensors,
        steps: Tensors,
        max_iter: int,
        tol: float | None,
        least: float,
    ) -> None:
        self.point, self.steps = point, {key: step.detach() for key, step in steps.items()}
        self.tol, self.engine, self.max_iter = tol, run.engine, max_iter
        self.method, self.least = run.stepper.method, max(least, _FINEST)

    def __call__(self, gradient: Tensors) -> Tensors:
        """Each sample is solved at a size whose squares neither overflow nor vanish."""
        size = torch.stack([sample_max(g.abs()) for g in gradient.values()]).amax(0)
        size = torch.where(size > 0, size, 1).clamp(min=torch.finfo(size.dtype).tiny)
        found = self._solved({key: g / per_sample(size, g) for key, g in gradient.items()})
        return {key: a * per_sample(size, a) for key, a in found.items()}

    def _solved(self, gradient: Tensors) -> Tensors:
        method = self.method
        if isinstance(method, ConjugateGradients) and (found := self._of_squares(method, gradient)):
            return found
        iterate = self.engine.transposed(Stepper.step, self.point, self.steps)
        if self.tol is None:
            return iterate(gradient, gradient, self.max_iter)
        is_costly = method.problem.has_network
        stride = 1 if is_costly else min(_STRIDE, self.max_iter)
        zeros, vectors = {k: torch.zeros_like(g) for k, g in gradient.items()}, self._vectors()

        def apply(v: Tensor) -> Tensor:
            return v - vectors.pack(iterate(vectors.unpack(v), zeros, stride))

        b = vectors.pack(iterate(gradient, gradient, stride - 1))
        enough = max(_ENOUGH, self._goal())
        adjoint, residual = gmres(
            apply,
            b,
            self._goal(),
            enough,
            self.max_iter // stride,
            is_costly or self.least > _FINEST,
        )
        _warn("backward", residual > enough, self.max_iter)
        return vectors.unpack(adjoint)

    def _goal(self) -> float:
        eps = torch.finfo(self.method.problem.zeros.dtype).eps
        return max(
            loosened(min(self.tol or _FINEST, _RESIDUAL), self.tol or _FINEST, _ROUGH_RESIDUAL),
            self.least,
            100 * eps,
        )

    def _of_squares(self, method: ConjugateGradients, gradient: Tensors) -> Tensors | None:
        """The step is `x - T ∇E`, so `H T a = g`. None if that has no solution within reach."""
        steps, g = self.steps, {name: -gradient[f"x/{name}"] for name in method.groups}
        floor = self._goal() ** 2 * method.squared_length(g, steps)
        point = method.point({name: torch.zeros_like(g[name]) for name in g})
        point |= method.searching(g, floor)
        for done in range(0, self.max_iter, _STRIDE):
            count = min(_STRIDE, self.max_iter - done)
            point = self.engine.iterate(Stepper.step, point, steps, count)
            if self.tol is not None and not point[PRODUCT].any():
                break
        if self.tol is not None and point[PRODUCT].any():
            return None
        return {f"x/{name}": point[f"x/{name}"] / steps[f"tau/{name}"] for name in g}

    def _vectors(self) -> _Vectors:
        """Each entry of the point is scaled by the root of its step."""
        scales, steps = [], self.method.steps_at(self.point, self.steps)
        for key, x in self.point.items():
            kind, _, name = key.partition("/")
            step = steps.get(f"{'sigma' if kind == 'y' else 'tau'}/{name}")
            scales.append(torch.ones_like(x) if step is None else step.sqrt())
        return _Vectors(self.point, scales)


class _Vectors:
    """A point's entries as one real vector per sample, scaled so that they compare."""

    def __init__(self, like: Tensors, scales: Sequence[Tensor]) -> None:
        self._like, self._scales = like, scales
        self._sizes = [x[0].numel() * (1 + x.is_complex()) for x in like.values()]

    def pack(self, tensors: Tensors) -> Tensor:
        scaled = (tensors[key] * scale for key, scale in zip(self._like, self._scales, strict=True))
        real = (torch.view_as_real(x) if x.is_complex() else x for x in scaled)
        return torch.cat([x.reshape(len(x), -1) for x in real], 1)

    def unpack(self, vector: Tensor) -> Tensors:
        found = {}
        for (key, like), part, scale in zip(
            self._like.items(), vector.split(self._sizes, 1), self._scales, strict=True
        ):
            part = torch.complex(part[:, 0::2], part[:, 1::2]) if like.is_complex() else part
            found[key] = part.reshape(like.shape) / scale
        return found
