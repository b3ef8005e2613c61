"""Refuses a backward pass that would call a user's code which has changed since the solve.

Such code may read anything, so only its answer to a fixed noise tells.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from torchpd._precision import full_precision
from torchpd._tensors import can_read, noise
from torchpd.operators.foreign import StandIn
from torchpd.solvers.methods.replay import StatisticsKept
from torchpd.solvers.problem.shapes import Problem

# Sums on a GPU may add in any order, which costs a few roundings.
_ROUNDINGS = 1000


class Unchanged:
    """If it `iterates_again`, the backward pass calls all of the user's code. Otherwise it calls
    only the operators whose adjoint comes from autograd."""

    def __init__(self, problem: Problem, iterates_again: bool) -> None:
        self._device, self._pass = problem.zeros.device, -1
        is_needed = problem.has_foreign_code and can_read(problem.zeros, True)
        self._probes = list(_probes(problem, iterates_again)) if is_needed else []
        self._answers = self._asked()

    def watch(self, tensors: Iterable[Tensor]) -> None:
        """Check once in each backward pass that reaches any of these."""
        for x in tensors if self._probes else ():
            if x.grad_fn is not None:
                x.register_hook(self._check)

    def _check(self, gradient: Tensor) -> None:
        # torch has no public number for a backward pass.
        before, self._pass = self._pass, torch._C._current_graph_task_id()
        if before == self._pass:
            return
        for (name, _), then, now in zip(self._probes, self._answers, self._asked(), strict=True):
            allowed = _ROUNDINGS * torch.finfo(then.dtype).eps * then.abs().nan_to_num(0, 0).max()
            if now.shape != then.shape or ((now - then).abs() > allowed).any():
                raise RuntimeError(
                    f"{name} has changed since the solve, so its gradient would be wrong. Call "
                    "backward before you change it, or give each solve an object of its own"
                )

    @torch.no_grad()
    def _asked(self) -> list[Tensor]:
        """The same random numbers are drawn each time, and none are taken from the caller."""
        if not self._probes:
            return []
        devices = [self._device] * (self._device.type == "cuda")
        with torch.random.fork_rng(devices), StatisticsKept(), full_precision():
            torch.default_generator.manual_seed(0)
            for device in devices:
                torch.cuda.default_generators[device.index].manual_seed(0)
            return [probe().clone() for _, probe in self._probes]


def _probes(problem: Problem, iterates_again: bool) -> Iterable[tuple[str, Callable[[], Tensor]]]:
    def at_noise(function: Callable[..., Tensor], like: Tensor, *others: Tensor) -> Tensor:
        return function(noise(like, 1), *others)

    for summand in problem.summands:
        for block in (block for block in summand.blocks if block.is_foreign):
            parts = block.operator.modules()
            if iterates_again or any(isinstance(m, StandIn) and m.calls_back for m in parts):
                name, x = block.operator.describe(), problem.x0[block.name].detach()
                yield name, partial(at_noise, block.forward, x)
                yield f"the adjoint of {name}", partial(at_noise, block.adjoint, summand.like)
        for term in summand.rounds if iterates_again and summand.term.is_foreign else ():
            step = torch.ones_like(term.weight)
            call = (
                (term.prox, summand.like, step)
                if summand.has_prox
                else (term.gradient, summand.like)
            )
            yield summand.label, partial(at_noise, *call)
