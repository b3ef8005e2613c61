"""The steps of PDHG in the later phases: preconditioned, with restarts from the average."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace

import torch
from torch import Tensor

from torchpd._tensors import chosen, chosen_fields, per_sample, sample_max
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.methods.shared_transforms import SharedTransforms
from torchpd.solvers.problem.shapes import OperatorBlock, Problem, Summand, total
from torchpd.solvers.steps import adaptation
from torchpd.solvers.steps.circulant import Circulant
from torchpd.solvers.steps.diagonal import RELAXATION, PDHGStepper
from torchpd.solvers.steps.equilibration import equilibrated
from torchpd.solvers.steps.preconditioners import Preconditioner
from torchpd.solvers.steps.primal_weights import Lengths, bounded_blocks, within_range
from torchpd.solvers.steps.secants import FIRST_SHARE, secant_weights
from torchpd.solvers.steps.stepper import StepState

# Under a preconditioner all frequencies take whole steps, and more would make them oscillate.
_RELAXATION = 1.6
# A start is far if its energy or a violation is so many times that of zero.
_FAR = 100


class RestartedStepper(PDHGStepper):
    """Variables in `kinds` get that preconditioner. The others' matrices are equilibrated.

    The `direct` blurs are faster without FFTs, so they share none.
    """

    averages = True

    def __init__(
        self,
        first: PDHGStepper,
        kinds: dict[str, type[Preconditioner]],
        direct: Container[OperatorBlock] = (),
    ) -> None:
        problem, blocks = first.problem, {b.block: b for b in first.weights.blocks}
        self.preconditioners: dict[str, Preconditioner] = {}
        for name, group in first.method.groups.items():
            x, own = problem.x0[name].detach(), [b for b in blocks.values() if b.name == name]
            if name in kinds:
                own += bounded_blocks([member.summand for member in group.members], problem.x0)
                self.preconditioners[name] = kinds[name](x, own)
                blocks |= {b.block: b for b in self.preconditioners[name].blocks}
                continue
            for b in (b for b in own if not (b.block.is_structured or problem.domain.is_split)):
                rows, columns = equilibrated(b.summand, b.block, x)
                blocks[b.block] = replace(b, rows=rows, columns=columns)
        method = first.method.preconditioned({k: p.solve for k, p in self.preconditioners.items()})
        circulant = (p for p in self.preconditioners.values() if isinstance(p, Circulant))
        if blurs := [blur for p in circulant for blur in p.blurs if blur.block not in direct]:
            method, self.carries = SharedTransforms(method, blurs), True
        super().__init__(method, [*blocks.values()], "auto", _RELAXATION if kinds else RELAXATION)
        self.is_preconditioned = all(b.name in kinds for b in blocks.values())
        # A preconditioner takes a block's conditioning away, but not the flat sides of a kink.
        self.may_hide_slow_modes = not all(
            b.block.is_structured or (b.name in kinds and b.summand.term.polynomial)
            for b in blocks.values()
        )

    def start(self) -> tuple[Tensors, StepState, Tensors]:
        return self._started(self.problem.x0)[:3]

    def _started(self, x0: Tensors) -> tuple[Tensors, StepState, Tensors, Tensor]:
        """As `start`, from these variables. It also marks the samples that start from zero."""
        method = self.method
        x = x0 | self.carried({f"x/{name}": value for name, value in x0.items()}, {})
        arguments = {s: method.argument(s, x) for s in self.problem.summands}
        at_zero = {s: 0 * z if s.target is None else 0 * z - s.target for s, z in arguments.items()}
        is_far = _is_far(self.problem, arguments, at_zero)
        x = {key: chosen(is_far, 0 * v, v) for key, v in x.items()}
        arguments = {s: chosen(is_far, at_zero[s], arguments[s]) for s in method.duals}
        state = secant_weights(self.weights, arguments)
        steps, zeros = self.steps(state), [torch.zeros_like(s.like) for s in method.duals]
        return method.point(x, method.ascend(zeros, x, steps)), state, steps, is_far

    def steps(self, state: StepState) -> Tensors:
        steps = super().steps(state)
        for name, preconditioner in self.preconditioners.items():
            omega = torch.stack([state.primal_weights[k] for k in self.weights.on(name)])
            steps[f"inverse/{name}"] = preconditioner.inverse(*within_range(omega, omega))
        return steps

    def adopt(self, point: Tensors, state: StepState) -> tuple[Tensors, StepState]:
        """A sample that is still far off starts anew."""
        point, state = self._completed(point, state)
        fresh, first, _, is_far = self._started(self.method.pair(point)[0])
        point = {key: chosen(is_far, fresh[key], x) for key, x in point.items()}
        return point, chosen_fields(is_far, first, state)

    def _completed(self, point: Tensors, state: StepState) -> tuple[Tensors, StepState]:
        """The newly dualised terms get a dual and a primal weight."""
        weights, omega, original = self.weights, list(state.primal_weights), self.method.original
        if (known := len(omega)) == len(weights.blocks):
            return point, state
        x, y = original.pair(point)
        point, kty, inverse_steps = dict(point), original.adjoint(y), {}
        for name in self.preconditioners:
            parts = (omega[k] * weights.columns[k] for k in weights.on(name) if k < known)
            inverse_steps[name] = total(parts)
            tau = per_sample(inverse_steps[name], x[name]).reciprocal()
            duals = original.groups[name].subgradients(x[name], kty[name], tau)
            point |= {f"y/{summand.index}": dual for summand, dual in duals.items()}
        for k, block in enumerate(weights.blocks[known:], known):
            term, share = block.summand.term, FIRST_SHARE * inverse_steps[block.name]
            curvature = (term.polynomial or (0.0,))[0] * sample_max(term.weight) * weights.rows[k]
            omega.append(torch.where(curvature > 0, curvature, share / weights.columns[k]))
        return point, state._replace(primal_weights=torch.stack(omega))

    def preconditioned_moves(self, point: Tensors, anchor: Tensors) -> dict[int, Tensor]:
        found: dict[int, Tensor] = {}
        for name, preconditioner in self.preconditioners.items():
            lengths = preconditioner.lengths(point[f"x/{name}"] - anchor[f"x/{name}"])
            found |= dict(zip(self.weights.on(name), lengths.unbind(), strict=True))
        return found

    def describe(self) -> str:
        kinds = [f"a {p.name} preconditioner for {k}" for k, p in self.preconditioners.items()]
        return f"{', '.join(kinds) or 'equilibrated diagonal'}, with restarts from the average"

    def _lengths(self, point: Tensors, anchor: Tensors) -> Lengths:
        lengths, moves = super()._lengths(point, anchor), self.preconditioned_moves(point, anchor)
        x_move = [moves.get(k, move) for k, move in enumerate(lengths.x_move.unbind())]
        return lengths._replace(x_move=torch.stack(x_move))

    def _adapted(self, omega: Tensor, lengths: Lengths) -> Tensor:
        return adaptation.safeguarded(self.weights, omega, lengths)


def _is_far(
    problem: Problem, arguments: dict[Summand, Tensor], at_zero: dict[Summand, Tensor]
) -> Tensor:
    """Per sample, whether zero is far better than these arguments in one way, and worse in none.

    What a blur has all but wiped out of such a point would take thousands of iterations to fade,
    and its rounding would spoil a certificate.
    """
    if not problem.is_nonnegative or problem.domain.is_split:
        return problem.zeros > 0

    def faults(at: dict[Summand, Tensor]) -> Tensor:
        energy = total(s.term.total(z) for s, z in at.items())
        kept = (sample_max(s.term.violation(z)) for s, z in at.items() if s.function.is_constraint)
        return torch.stack(torch.broadcast_tensors(energy, *kept))

    here, there = faults(arguments), faults(at_zero)
    return (here > _FAR * there).any(0) & (there <= here).all(0)
