"""Half-quadratic splitting, which lets any denoiser stand in for a regulariser."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpd import graphs
from torchpd._precision import full_precision
from torchpd._progress import counted
from torchpd._tensors import hold, per_sample, refuse, untraced
from torchpd.expressions import Expression, Variable
from torchpd.solvers.base import IterativeSolver, answer, uncertified, within_solve
from torchpd.solvers.primal_dual import PrimalDualSolver
from torchpd.solvers.solution import Solution, Status
from torchpd.terms import Prior, SquaredL2, Term
from torchpd.terms.base import Energy, Objective, Part
from torchpd.terms.bound import BoundTerm, bound_rounds
from torchpd.terms.evaluation import Start, public_names, starting_values

Values = dict[str, Tensor]

# The iterations of a data step: conjugate gradients for squares, and as many of PDHG as come as
# near otherwise. `LearnedPrior` is trained through the first.
_CONJUGATE, _PRIMAL_DUAL = 12, 50
# Under a weight of the noise's variance, the denoiser's level falls from 20 to 2 times the noise.
_PENALTIES = tuple(0.25 * 100 ** (-k / 7) for k in reversed(range(8)))


class HalfQuadraticSolver(IterativeSolver):
    """Takes turns between the data terms and the prox of one regulariser.

    For an energy `data(u) + h(K @ u)`, each round has a penalty `ρ` and computes

        u = argmin data(u) + ρ / 2 * ‖K @ u - z‖²
        z = argmin h(z) + ρ / 2 * ‖K @ u - z‖²

    as Geman and Yang (1995) do. The regulariser `h` is the energy's `Prior`, or else its last term
    that is no constraint. With a `Prior` this is DPIR (Zhang et al., 2021), and the denoiser's
    noise level is `√(weight / ρ)`. With a convex term, the answer nears the minimiser as `ρ` grows.
    Gradients flow through all rounds. It has no state, callback or duality gap.

    Args:
        penalties: One `ρ` for each round, or a tensor `(rounds, B)`, which may be a parameter. The
            default has eight rounds. It suits `SquaredL2(A @ u - f) + Prior(u, denoiser, σ**2)`,
            where `σ` is the deviation of the noise in `f`, and `A` has a norm of about one.
        data_solver: Solves the first line. By default that takes 12 conjugate gradients if all its
            terms are squares, and else 50 primal-dual iterations.
        compile: Whether the default `data_solver` fuses its iteration into kernels.

    Examples:
        >>> u, f = Variable("u"), 0.5 + 0.1 * torch.randn(1, 1, 16, 16)
        >>> prior = Prior(u, LearnedPrior().denoise, weight=0.1**2)
        >>> bool(HalfQuadraticSolver()(SquaredL2(u - f) + prior, f).std() < 0.03)
        True
    """

    penalties: Tensor

    def __init__(
        self,
        penalties: Sequence[float] | Tensor = _PENALTIES,
        data_solver: nn.Module | None = None,
        compile: bool | str = "auto",
    ) -> None:
        super().__init__(compile)
        hold(self, "penalties", torch.as_tensor(penalties))
        if self.penalties.ndim not in (1, 2) or not len(self.penalties):
            raise ValueError("penalties must hold one number for each round, or be (rounds, B)")
        refuse(self.penalties <= 0, "penalties must be positive")
        self.data_solver = data_solver

    @untraced
    @graphs.replayed
    def forward(self, energy: Objective, x0: Start = None) -> Any:
        """Return the last round's answer: a tensor for a tensor, and a dict by name for a dict."""
        return answer(public_names(list(energy.parts())), self._last_round(energy, x0), x0)

    @untraced
    def solve(self, energy: Objective, x0: Start = None) -> Solution:
        """Return the answer with its energy."""
        x = self._last_round(energy, x0)
        like = next(iter(x.values()))
        ones = torch.ones(len(like), dtype=torch.long, device=like.device)
        return uncertified(
            energy, x, x0, len(self.penalties) * ones, Status.FIXED_COUNT.code * ones
        )

    @untraced
    def iterates(self, energy: Objective, x0: Start = None) -> Iterator[Any]:
        """Yield the answer after each round, with its graph. The last is what a call returns."""
        rounds = within_solve(
            (read() for read in self._rounds(energy, x0)), torch.is_grad_enabled()
        )
        return (answer(public_names(list(energy.parts())), x, x0) for x in rounds)

    @full_precision()
    def _last_round(self, energy: Objective, x0: Start) -> Values:
        return deque(self._rounds(energy, x0), 1)[0]()

    def _rounds(self, energy: Objective, x0: Start) -> Iterator[Callable[[], Values]]:
        """Yield what gives each round's answer, which under constraints takes a solve."""
        data, regularizer = _split(energy)
        expression, x = regularizer.term.expression, starting_values(list(energy.parts()), x0)
        step, z = DataStep(data, self.data_solver, self.compilation), expression(x)
        proxes = bound_rounds(regularizer, z)
        for k, penalty in enumerate(counted(self.penalties.to(z.real).unbind(), "round")):
            x, prox = step(expression, z, penalty, x), proxes[min(k, len(proxes) - 1)]
            z = prox.prox(expression(x), prox.weight / per_sample(penalty, z))
            x = x | {expression.name: z} if isinstance(expression, Variable) else x
            if step.has_constraints:
                yield partial(step, expression, z, penalty, x)
            else:
                yield partial(step.projected, x)


class DataStep:
    """Minimises some terms plus a penalty.

    Constraints on a bare variable are met by projection afterwards, so that squares stay squares.
    """

    def __init__(
        self, terms: Sequence[Objective], solver: nn.Module | None, compile: bool | str = "auto"
    ) -> None:
        self._bounds = [part for term in terms if _is_bound(term) for part in term.parts()]
        self._others = [term for term in terms if not _is_bound(term)]
        kinds = [part.term for term in self._others for part in term.parts()]
        #: Whether it takes a solve to meet all constraints.
        self.has_constraints = any(term.is_constraint for term in kinds)
        count = _CONJUGATE if all(isinstance(t, SquaredL2) for t in kinds) else _PRIMAL_DUAL
        self._solver = solver or PrimalDualSolver(count, None, compile=compile)

    def __call__(self, expression: Expression, z: Tensor, penalty: Tensor, x: Values) -> Values:
        """Return the answer for the term `penalty / 2 * ‖expression - z‖²`, from the start `x`."""
        if not self._others and isinstance(expression, Variable):
            return self.projected(x | {expression.name: z})
        energy = Energy(*self._others, SquaredL2(expression - z, penalty))
        start = {name: x[name] for name in public_names(list(energy.parts()))}
        return self.projected(x | self._solver(energy, start))

    def projected(self, x: Values) -> Values:
        for part in self._bounds:
            (name,) = part.term.expression.names()
            x = x | {name: (bound := BoundTerm(part, x[name])).prox(x[name], bound.weight)}
        return x


def _split(energy: Objective) -> tuple[list[Objective], Part]:
    """Return the data terms and the regulariser."""
    if not isinstance(energy, Objective):
        raise TypeError(f"energy must be a term or a sum of terms, not {type(energy).__name__}")
    terms = energy.summands()
    priors = [t for t in terms if any(isinstance(part.term, Prior) for part in t.parts())]
    others = [t for t in terms if not all(part.term.is_constraint for part in t.parts())]
    parts = [part for term in priors or others[-1:] for part in term.parts()]
    if len(parts) != 1 or not any(map(parts[0].term.can, ("prox", "conjugate_prox"))):
        raise ValueError(
            "HalfQuadraticSolver needs one Prior, or a last term with a prox of its own, such as "
            "L1 or TV; PrimalDualSolver takes any energy"
        )
    return [term for term in terms if term is not (priors or others)[-1]], parts[0]


def _is_bound(term: Objective) -> bool:
    return isinstance(term, Term) and term.is_constraint and isinstance(term.expression, Variable)
