"""The prox of the data terms, which is the solver's half of each round."""

from __future__ import annotations

from torch import Tensor, nn

from torchpd.expressions import Variable
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import SquaredL2, Term
from torchpd.terms.base import Energy, Objective
from torchpd.terms.bound import BoundTerm

# The network was trained with the first count. PDHG needs the second to come as near.
_CONJUGATE, _PRIMAL_DUAL = 12, 50


class _Solver(PrimalDualSolver):
    """Even in a short count, it takes conjugate gradients or a preconditioner where they suit."""

    @property
    def _seeks_minimiser(self) -> bool:
        return True

    def _get_name(self) -> str:
        return PrimalDualSolver.__name__


class DataStep:
    """Constraints on the bare variable are met by projection, so that squares stay squares."""

    def __init__(self, data: Objective, solver: nn.Module | None, fuses: bool | str) -> None:
        terms = data.terms if isinstance(data, Energy) else [data]
        self._bounds = [term for term in terms if _is_bound(term)]
        self._others = [term for term in terms if not _is_bound(term)]
        kinds = [part.term for term in self._others for part in term.parts()]
        #: Whether it takes a solve to meet all constraints.
        self.has_constraints = any(term.is_constraint for term in kinds)
        count = _CONJUGATE if all(isinstance(t, SquaredL2) for t in kinds) else _PRIMAL_DUAL
        self._solver = solver or _Solver(count, None, compile=fuses)

    def __call__(self, z: Tensor, penalty: Tensor) -> Tensor:
        """Minimises `data(u) + penalty / 2 * ‖u - z‖²`."""
        if self._others:
            near = SquaredL2(Variable("u") - z, penalty)
            z = self._solver(Energy(*self._others, near), {"u": z})["u"]
        return self.projected(z)

    def projected(self, z: Tensor) -> Tensor:
        for part in (part for term in self._bounds for part in term.parts()):
            z = (bound := BoundTerm(part, z)).prox(z, bound.weight)
        return z


def _is_bound(term: Objective) -> bool:
    is_constraint = isinstance(term, Term) and term.is_constraint
    return is_constraint and isinstance(term.expression, Variable) and term.expression.name == "u"
