"""An energy with its shapes known: the terms, and the operator block of each variable in each."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._tensors import (
    blank,
    cast,
    is_users,
    noise,
    per_sample,
    sample_max,
    with_rank,
)
from torchpd.expressions import Values
from torchpd.fusion import Opaque
from torchpd.operators import Matrix, Multiply, Operator
from torchpd.operators.base import blank_output
from torchpd.operators.foreign import Probing, StandIn, is_foreign, probed
from torchpd.solvers.problem.domain import Domain
from torchpd.terms import Prior, Smooth
from torchpd.terms.base import Objective, Part, Term
from torchpd.terms.bound import BoundTerm, bound_rounds
from torchpd.terms.evaluation import Start, public_names, starting_values

#: The mean of so many responses to noise gives the size of a row to about a fifth.
PROBES = 12


class OperatorBlock:
    """The operator between one variable and one term."""

    def __init__(self, name: str, operator: Operator, x: Tensor, z: Tensor) -> None:
        plan, is_real = operator.plan(x), not x.is_complex()
        with torch.no_grad():
            image = blank_output(operator, x) if z.is_complex() else z
        drops_imaginary = z.is_complex() and is_real and not image.is_complex()

        def adjoint(y: Tensor) -> Tensor:
            back = plan.adjoint(y.real if drops_imaginary else y)
            return back.real if is_real and back.is_complex() else back

        self.name, self.forward = name, plan.forward
        self.adjoint: Callable[[Tensor], Tensor] = adjoint
        self.is_foreign = any(map(_is_foreign, operator.modules()))
        if self.is_foreign:
            label = operator.describe()
            self.forward = Opaque(plan.forward, label, like=image)
            self.adjoint = Opaque(adjoint, f"adjoint of {label}", like=x)
        # The iteration does not read it; the underscore keeps it out of the inventory.
        self._operator = operator

    def row_norms(self, x: Tensor, like: Tensor) -> Tensor:
        """Absolute sums where the entries are known, and otherwise the response to noise."""
        if sums := self.operator.absolute_sums(x):
            return with_rank(cast(sums[0], like, "absolute_sums"), like.ndim)
        return total(self.forward(noise(x, seed)).abs() for seed in range(PROBES)) / PROBES

    @property
    def is_structured(self) -> bool:
        """Whether it is made of stencils and transforms, whose spectra have no gaps."""
        return _is_structured(self.operator)

    @property
    def has_map(self) -> bool:
        """Whether entries have factors of their own, of which a small one is a slow mode."""
        factors = (m.factor for m in self.operator.modules() if isinstance(m, Multiply))
        return any(isinstance(factor, Tensor) and factor.numel() > 1 for factor in factors)

    @property
    def operator(self) -> Operator:
        return self._operator


class Summand:
    """One term of the problem: `h(sum(K x) - target)`."""

    def __init__(self, index: int, part: Part, values: Values, probing: Probing) -> None:
        with torch.no_grad():
            # A user's `prepare` may look at the argument's values.
            z = part.argument(values, blank=not is_users(part.term))
        #: The term in each of the first iterations. The last one stays.
        self.rounds = bound_rounds(part, z, probing.wait)
        self.term, expression = self.rounds[-1], part.term.expression
        self.index, self.label, self.like = index, part.label, blank(z, z.shape)
        operators = expression.operators(values)
        operators = {k: probed(op, values[k].detach(), probing) for k, op in operators.items()}
        self.blocks = [OperatorBlock(name, op, values[name], z) for name, op in operators.items()]
        target = expression.target(values)
        self.target = None if target is None else with_rank(cast(target, z, "data"), z.ndim)
        if self.function.can("violation"):
            self.row_norms = self.measure_rows(values)
        # Who exports has imported it, and everyone else need not wait for that.
        if (onnx := sys.modules.get("torch.onnx")) and onnx.is_in_onnx_export():
            self._check_for_onnx(z)

    def _check_for_onnx(self, z: Tensor) -> None:
        modules = (module for block in self.blocks for module in block.operator.modules())
        is_sparse = any(isinstance(m, Matrix) and m.matrix.layout != torch.strided for m in modules)
        faults = {"complex numbers": z.is_complex(), "sparse matrices": is_sparse}
        faults["eigenvalues"] = self.function._takes_eigenvalues(z)
        if lacking := next(filter(faults.get, faults), None):
            raise ValueError(f"{self.describe()} cannot go to ONNX, which has no {lacking}")

    @property
    def function(self) -> Term:
        return self.term.function

    @property
    def is_smooth(self) -> bool:
        return self.function.can("gradient") and self.function.can("lipschitz")

    @property
    def has_prox(self) -> bool:
        return self.term.has_prox

    def term_at(self, steps: Values) -> BoundTerm:
        """Return the term of the iteration that these steps are for."""
        earlier = enumerate(self.rounds[:-1])
        return next((term for k, term in earlier if self._round(k) in steps), self.term)

    def round_keys(self, iteration: int) -> list[str]:
        """Return what marks the steps of an iteration that has a term of its own."""
        return [self._round(iteration)] if 0 <= iteration < len(self.rounds) - 1 else []

    def _round(self, iteration: int) -> str:
        # A key, and not a value, as each round is recorded by itself.
        return f"round/{self.index}/{iteration}"

    def argument(self, values: Values) -> Tensor:
        z = total(block.forward(values[block.name]) for block in self.blocks)
        return z if self.target is None else z - self.target

    @torch.no_grad()
    def measure_rows(self, values: Values) -> Tensor:
        """The size of each row of `K`. Coupled rows take their largest, and so do zero rows."""
        rows = total(block.row_norms(values[block.name], self.like) for block in self.blocks)
        if axes := tuple(axis for axis in self.term.axes if rows.shape[axis] > 1):
            rows = rows.amax(axes, keepdim=True)
        largest = per_sample(sample_max(rows), rows)
        return torch.where(rows > 0, rows, torch.where(largest > 0, largest, 1))

    def value(self, z: Tensor, domain: Domain) -> Tensor:
        """This process's share of the value, per sample."""
        return self.term.total(z, lambda values: domain.sum(values, self))

    def weight(self, steps: Values) -> Tensor:
        """The weight, times this iteration's learned gain if there is one."""
        return self.with_gain(self.term.weight, steps)

    def with_gain(self, x: Tensor, steps: Values) -> Tensor:
        gain = steps.get(f"gain/{self.index}")
        return x if gain is None else gain * x

    def describe(self, exact: bool = False) -> str:
        arguments = " + ".join(
            block.name
            if block.operator.identity_factor()
            else f"{block.operator.describe()} @ {block.name}"
            for block in self.blocks
        )
        kind = type(self.function).__name__
        return f"{self.label}{f'.{kind}' if exact and kind != self.label else ''}({arguments})"


class Evaluation(NamedTuple):
    """Per sample: the energy without its constraints, and their largest violation."""

    energy: Tensor
    infeasibility: Tensor


class Problem:
    """Checks everything that can be checked before iterating. A GPU is asked only if `wait`.

    `norm` is the one that given steps imply for the operators. Without `has_free_steps`, the user
    has asked for one particular iteration, which nothing found out about the energy may alter.
    """

    def __init__(
        self,
        energy: Objective,
        x0: Start,
        wait: bool,
        domain: Domain | None,
        norm: float | None = None,
        has_free_steps: bool = True,
    ) -> None:
        if not isinstance(energy, Objective):
            raise TypeError(f"energy must be a term or a sum of terms, not {type(energy).__name__}")
        parts = list(energy.parts())
        self.x0, self.names = starting_values(parts, x0), public_names(parts)
        first = next(iter(self.x0.values()))
        self.has_free_steps, probing = has_free_steps, Probing(wait, norm, has_free_steps)
        #: A real zero per sample.
        self.zeros = first.real.new_zeros(first.shape[0])
        self.summands = [Summand(k, part, self.x0, probing) for k, part in enumerate(parts)]
        #: Where the duals start, by the position of their term. The others start at zero.
        self.y0: dict[int, Tensor] = {}
        self.domain = domain or Domain()
        self.domain.admit(self)
        modules = [module for part in parts for module in part.term.modules()]
        #: Whether a user's own code runs in the iteration.
        self.has_foreign_code = any(map(_is_foreign, modules))
        #: Whether that code may be a network, beside which all other work is cheap.
        self.has_network = any(isinstance(part.term, (Prior, Smooth)) for part in parts)
        held = [weight for part in parts for weight in part.weights]
        for module in modules:
            held += [*module._parameters.values(), *module._buffers.values()]  # type: ignore[list-item]
        self._held = [x for x in held if isinstance(x, Tensor)]
        self.has_value = all(summand.function.can("value") for summand in self.summands)
        self.has_proxes = all(summand.has_prox for summand in self.summands)
        self.is_convex = all(s.has_prox or s.function.is_convex for s in self.summands)
        self.has_objective = not all(s.function.is_constraint for s in self.summands)
        self.is_nonnegative = all(
            s.function.is_nonnegative or s.function.is_constraint for s in self.summands
        )

    def requires_grad(self) -> bool:
        return any(x.requires_grad for x in (*self._held, *self.x0.values()))

    @functools.cached_property
    def signature(self) -> str:
        """The energy's structure and shapes, without its numbers."""
        variables = ", ".join(f"{name}{list(x.shape)}" for name, x in self.x0.items())
        terms = " + ".join(
            f"{s.describe(exact=True)}{list(s.like.shape[1:])}" for s in self.summands
        )
        return f"{terms} over {variables}"

    def evaluate(self, x: Values) -> Evaluation:
        domain, energy, infeasibility = self.domain, self.zeros, self.zeros
        for summand in self.summands:
            z = summand.argument(x)
            if summand.function.can("value"):
                energy = energy + summand.value(z, domain)
            if summand.function.can("violation"):
                violation = domain.max(summand.term.violation(z.detach()), summand)
                infeasibility = torch.maximum(infeasibility, violation.detach())
        energy = domain.combine_sum(energy) if self.has_value else energy + torch.nan
        return Evaluation(energy, domain.combine_max(infeasibility))

    def has_bad_data(self) -> Tensor:
        """Per sample: whether the start or the data hold NaN, or an infinity that is no bound."""
        bad = [~x.isfinite() for x in self.x0.values()]
        for summand in self.summands:
            bad.append(~summand.argument(self.x0).isfinite())
            is_bound = summand.function.is_constraint
            bad += [data.isnan() if is_bound else ~data.isfinite() for data in summand.term.data()]
        found = functools.reduce(torch.logical_or, map(sample_max, bad))
        return self.domain.combine_max(found.to(self.zeros.dtype)) > 0


def total(tensors: Iterable[Tensor]) -> Tensor:
    """The sum of tensors that broadcast."""
    return functools.reduce(torch.add, tensors)


def _is_foreign(module: torch.nn.Module) -> bool:
    return isinstance(module, (Prior, Smooth)) or is_foreign(module)


def _is_structured(module: torch.nn.Module) -> bool:
    if isinstance(module, StandIn):
        return module.is_stencil
    is_own = not (_is_foreign(module) or isinstance(module, Matrix))
    return is_own and all(map(_is_structured, module.children()))
