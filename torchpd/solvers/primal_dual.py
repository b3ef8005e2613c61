"""The primal-dual hybrid gradient method of Chambolle and Pock."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._inplace import blend, fresh, reuse
from torchpd._tensors import cast, inner, with_rank
from torchpd.expressions import Values
from torchpd.solvers.balance import Balance
from torchpd.solvers.driver import FirstOrderSolver
from torchpd.solvers.method import Distances, Method, Response, Tensors, weighted_sum
from torchpd.solvers.problem import Problem, Summand
from torchpd.solvers.steps import DiagonalSteps, FixedSteps, LearnedSteps, StepRule

_RELAXATION = 1.85


class PrimalDualSolver(FirstOrderSolver):
    """Minimises any energy. It dualises the terms that need it, and chooses its own steps.

    Args:
        max_iter: The most iterations of one call.
        tol: The relative distance to the optimal energy at which a sample stops. With None,
            exactly `max_iter` iterations run, and a GPU is never waited for.
        steps: `"auto"`, `FixedSteps`, `DiagonalSteps` or `LearnedSteps`.
        gradient: `"unrolled"`, `"checkpoint"` or `"implicit"`. `"auto"` unrolls when `tol` is
            None, and is implicit otherwise.
        compile: Whether to fuse the iteration. `"auto"` does so once the work pays for it.
    """

    def __init__(
        self,
        max_iter: int = 10_000,
        tol: float | None = 1e-4,
        steps: StepRule = "auto",
        gradient: str = "auto",
        compile: bool | str = "auto",
    ) -> None:
        super().__init__(max_iter, tol, gradient, compile)
        if steps != "auto" and not isinstance(steps, (FixedSteps, DiagonalSteps, LearnedSteps)):
            raise ValueError(
                f"steps must be 'auto', FixedSteps, DiagonalSteps or LearnedSteps, not {steps!r}"
            )
        if isinstance(steps, LearnedSteps) and self.gradient_mode == "implicit":
            raise ValueError(
                "a converged answer does not depend on LearnedSteps; set tol=None, or "
                "gradient='unrolled'"
            )
        self.steps = steps

    def _method(self, problem: Problem) -> Method:
        return PrimalDual(problem, self.steps)


class PrimalDual(Method):
    """The point holds the variables `x/name` and the duals `y/index`.

    The duals are half an iteration ahead: `start` takes the first dual step, and `readout` the
    last primal one.
    """

    name = "primal-dual"
    dual_role = "dualised"

    def __init__(self, problem: Problem, rule: StepRule) -> None:
        super().__init__(problem, spectral=not problem.domain.is_split)
        self._rule = rule
        self._is_plain = isinstance(rule, (FixedSteps, DiagonalSteps)) or not problem.has_value
        self.balance = Balance(self, rule.alpha if isinstance(rule, DiagonalSteps) else 1)
        self._one = problem.zeros.new_ones(())
        gains, count = getattr(rule, "log_weights", None), len(problem.summands)
        if gains is not None and gains.shape[1] != count:
            raise ValueError(f"LearnedSteps has terms={gains.shape[1]}, but the energy has {count}")

    def step(self, point: Tensors, steps: Tensors) -> Tensors:
        x, y = self.pair(point, steps)
        following, ahead = {}, {}
        for name, proposal in self.descend(x, y, steps).items():
            ahead[name] = blend(x[name], proposal, steps["lookahead"], out=fresh(proposal))
            following[f"x/{name}"] = blend(x[name], proposal, steps["rho"], out=reuse(x[name]))
        del proposal
        for summand, dual in zip(self.duals, y, strict=True):
            proposal = self.propose(summand, dual, ahead, steps)
            following[f"y/{summand.index}"] = blend(dual, proposal, steps["rho"], out=reuse(dual))
            del proposal
        return following

    def propose(self, summand: Summand, y: Tensor, x: Values, steps: Tensors) -> Tensor:
        """The dual step `prox(y + σ (K x - target))`."""
        sigma = steps[f"sigma/{summand.index}"]
        z = summand.argument(x)
        v = torch.addcmul(y, sigma, z, out=summand.spare(z))
        return summand.function.conjugate_prox(v, sigma, summand.weight(steps))

    def pair(self, point: Tensors, steps: Tensors) -> tuple[Tensors, list[Tensor]]:
        x = {name: point[f"x/{name}"] for name in self.groups}
        return x, [point[f"y/{summand.index}"] for summand in self.duals]

    def respond(
        self, summand: Summand, z: Tensor, value: Tensor, y: Tensor, steps: Tensors
    ) -> Response:
        sigma, function = steps[f"sigma/{summand.index}"], summand.function
        domain = self.problem.domain
        z = torch.addcdiv(z, y, sigma, out=summand.spare(z))
        nearby = function.prox(z, summand.term.weight / sigma)
        nearby_value = summand.value(nearby, domain) if function.can("value") else 0
        # The new dual is a subgradient at `nearby`, which lies `change / σ` short of the argument.
        new = torch.mul(torch.sub(z, nearby, out=reuse(z)), sigma, out=reuse(z))
        del nearby
        change = torch.sub(new, y, out=fresh(new))
        products = inner(new, change) if y.is_complex() else torch.mul(new, change, out=reuse(new))
        if function.is_constraint:
            # Violations lower the energy; they must not cancel what is still missing.
            products = products.abs()
        tangent = weighted_sum(domain, products, sigma.reciprocal(), summand)
        return Response(change, (value - nearby_value - tangent).abs())

    def start(self) -> tuple[Tensors, Tensors]:
        balance, x0 = self.balance, self.problem.x0
        if self._is_plain:
            curvature, omega = self.problem.zeros + 1, torch.ones_like(balance.columns)
        else:
            curvature = balance.curvature()
            omega = curvature / balance.columns
        memory = {"omega": omega, "curvature": curvature}
        steps = self.steps(memory, -1)
        point = {f"x/{name}": x for name, x in x0.items()}
        for summand in self.duals:
            point[f"y/{summand.index}"] = self.propose(summand, summand.like, x0, steps)
        return point, memory

    def steps(self, memory: Tensors, iteration: int) -> Tensors:
        rule, one = self._rule, self._one
        steps = self.balance.steps(memory["omega"], memory["curvature"])
        relaxes = self.duals and not self._is_plain
        steps.update(lookahead=2 * one, rho=_RELAXATION * one if relaxes else one)
        if isinstance(rule, FixedSteps):
            steps["lookahead"] = (1 + rule.theta) * one
            for key, step in steps.items():
                if (kind := key.split("/")[0]) in ("tau", "sigma"):
                    steps[key] = with_rank(getattr(rule, kind) * one, step.ndim)
        elif isinstance(rule, LearnedSteps):
            self._learn(steps, rule, iteration)
        return steps

    def stationary_steps(self, memory: Tensors, iteration: int) -> Tensors:
        # The linearised iteration rings for long at the usual relaxation.
        steps = self.steps(memory, iteration)
        return {**steps, "rho": steps["rho"].clamp(max=1.5)}

    def _learn(self, steps: Tensors, rule: LearnedSteps, iteration: int) -> None:
        def at(values: Tensor, index: int, default: float = 0.0) -> Tensor:
            if 0 <= index < len(values):
                return cast(values[index], self._one, "LearnedSteps")
            return default * self._one

        tau, sigma = at(rule.log_tau, iteration).exp(), at(rule.log_sigma, iteration + 1).exp()
        steps["lookahead"] = 1 + at(rule.theta, iteration, 1.0)
        for name in self.groups:
            steps[f"tau/{name}"] = tau * steps[f"tau/{name}"]
        for summand in self.duals:
            steps[f"sigma/{summand.index}"] = sigma * steps[f"sigma/{summand.index}"]
        for summand in self.problem.summands if rule.log_weights is not None else ():
            assert rule.log_weights is not None
            index = iteration + (summand in self.duals)
            steps[f"gain/{summand.index}"] = at(rule.log_weights[:, summand.index], index).exp()

    def learned(self) -> list[Tensor]:
        return list(self._rule.parameters()) if isinstance(self._rule, LearnedSteps) else []

    @property
    def varies_steps(self) -> bool:
        return isinstance(self._rule, LearnedSteps)

    @property
    def adapts(self) -> bool:
        return not self._is_plain

    def adapt(self, memory: Tensors) -> Tensors:
        return {**memory, "omega": self.balance.adapt(memory)} if self.adapts else memory

    def travel(self, point: Tensors, anchor: Tensors) -> Tensors:
        return self.balance.travel(point, anchor)

    def distances(self, memory: Tensors) -> Distances:
        return self.balance.distances(memory)

    def layout(self, point: Tensors) -> list[tuple[Tensor, Summand | None]]:
        x, y = self.pair(point, {})
        return [*((tensor, None) for tensor in x.values()), *zip(y, self.duals, strict=True)]

    def describe_steps(self) -> str:
        if isinstance(self._rule, (FixedSteps, DiagonalSteps)):
            return repr(self._rule)
        if self._is_plain:
            return "diagonal and fixed, as a Prior needs"
        learned = ", times learned factors" if self.varies_steps else ""
        return f"diagonal, with an adaptive balance and relaxation {_RELAXATION}{learned}"
