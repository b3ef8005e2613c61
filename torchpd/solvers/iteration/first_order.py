"""The user's side of the two first-order solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from numbers import Integral
from typing import Any

import torch

from torchpd._precision import full_precision
from torchpd._tensors import has_values, require_choice
from torchpd.fusion import plain
from torchpd.solvers.base import Solver, answer
from torchpd.solvers.gradients import implicit
from torchpd.solvers.gradients.linearisation import Linearisation, aim
from torchpd.solvers.iteration.explanation import explanation
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.relay import Relay
from torchpd.solvers.methods.base import Method, Tensors
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.routes.base import Routes
from torchpd.solvers.solution import Solution, warn_of_failures
from torchpd.solvers.stopping.outcome import conclude, solution
from torchpd.solvers.stopping.referee import Referee
from torchpd.solvers.stopping.rounding import with_precision
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start

Callback = Callable[[Solution], object]


class FirstOrderSolver(Solver):
    _routes_kind: type[Routes] = Routes
    gradient: str
    compilation: bool | str

    def __init__(
        self,
        max_iter: int = 10_000,
        tol: float | None = 1e-4,
        gradient: str = "auto",
        compile: bool | str = "auto",
    ) -> None:
        super().__init__()
        self.max_iter, self.tol = max_iter, tol
        self._choose("gradient", gradient, ("auto", "unrolled", "checkpoint", "implicit"))
        require_choice("compile", compile, (True, False, "auto"))
        self._choose("compilation", compile, (True, False, "auto"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "max_iter" and not (isinstance(value, Integral) and int(value) >= 1):
            raise ValueError(f"max_iter must be a positive integer, not {value!r}")
        if name == "tol" and value is not None and not 0 < value < math.inf:
            raise ValueError(f"tol must be positive, or None for a fixed count, not {value!r}")
        # The argument `compile` is kept as `compilation`, since nn.Module has such a method.
        is_setting = name == "compile" and not callable(value)
        super().__setattr__("compilation" if is_setting else name, value)

    def _method(self, problem: Problem) -> Method:
        raise NotImplementedError

    @property
    def gradient_mode(self) -> str:
        if self.gradient != "auto":
            return self.gradient
        return "unrolled" if self.tol is None else "implicit"

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol}, gradient={self.gradient!r}"

    def forward(
        self,
        energy: Objective,
        x0: Start = None,
        *,
        progress: bool = False,
        slab: Domain | None = None,
    ) -> Any:
        """The minimiser: a tensor for a tensor, and a dict by name for a dict."""
        if torch.compiler.is_dynamo_compiling():
            # Tracing the loop would unroll it. The solver fuses its iteration itself.
            return torch.compiler.disable(self.forward)(energy, x0, progress=progress, slab=slab)
        with full_precision():
            relay, x, _ = self._run(energy, x0, None, None, progress, slab)
        return answer(relay.problem, x, x0)

    def solve(
        self,
        energy: Objective,
        x0: Start = None,
        state: dict[str, Any] | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        *,
        slab: Domain | None = None,
    ) -> Solution:
        """The minimiser with its diagnosis.

        `state` continues an earlier run, also with other weights or data. `callback` gets a
        `Solution` at every check, and stops the run by returning True. `slab` is this
        process's part of a problem that is split by `torchpd.distributed`.
        """
        if torch.compiler.is_dynamo_compiling():
            solve = torch.compiler.disable(self.solve)
            return solve(energy, x0, state, callback, progress, slab=slab)
        with full_precision():
            relay, x, outcome = self._run(energy, x0, state, callback, progress, slab)
            return solution(relay, x, outcome, x0, copy=False)

    def explain(self, energy: Objective, x0: Start = None) -> str:
        """Print, and return, the split, the steps, and the kernels and calls of an iteration.

        Where the steps may change on the way, it runs the solve up to that change.
        """
        with torch.no_grad(), full_precision():
            routes = self._routes(energy, x0, None)
            referee = Referee(self.tol, routes.first.problem.zeros.dtype)
            relay = Relay(routes, referee, self.compilation, None)
            lines = explanation(relay, self.max_iter, self.gradient_mode)
        print(text := "\n".join([f"{type(self).__name__} on {relay.problem.signature}", *lines]))
        return text

    def _routes(self, energy: Objective, x0: Start, domain: Domain | None) -> Routes:
        def method(start: Start) -> Method:
            # Terms may fuse what they compute of their data.
            with nullcontext() if self.compilation else plain():
                return self._method(Problem(energy, start, self.tol is not None, domain))

        def in_double() -> Method:
            start = first.problem.x0
            return method({k: with_precision(start[k], torch.float64) for k in first.problem.names})

        first = method(x0)
        return self._routes_kind(first, in_double, self.max_iter, self.tol)

    def _run(
        self,
        energy: Objective,
        x0: Start,
        state: dict[str, Any] | None,
        callback: Callback | None,
        progress: bool,
        domain: Domain | None,
    ) -> tuple[Relay, Tensors, Tensors]:
        routes = self._routes(energy, x0, domain)
        problem = routes.first.problem
        if self.tol is not None and not has_values(problem.zeros):
            raise ValueError("under torch.export, torch.func and fake tensors, set tol=None")
        needs_gradient = torch.is_grad_enabled() and routes.first.needs_gradient()
        if needs_gradient and problem.domain.is_split:
            raise ValueError("a solve on slabs has no gradient; run it under torch.no_grad()")
        is_implicit = needs_gradient and self.gradient_mode == "implicit"
        records = needs_gradient and not is_implicit

        with torch.set_grad_enabled(records), _progress_bar(progress, self) as show:
            goal = aim(self.tol, routes.first) if is_implicit else None
            referee = Referee(self.tol, problem.zeros.dtype, goal)
            relay = Relay(routes, referee, self.compilation, state)
            linearisation = Linearisation(relay) if is_implicit else None

            def on_check() -> bool:
                if linearisation:
                    linearisation.watch()
                show(relay)
                if callback is None:
                    return False
                with torch.no_grad():
                    x = relay.gather(Run.readout)
                    return callback(solution(relay, x, relay.progress(), x0, copy=True)) is True

            checkpointed = records and self.gradient_mode == "checkpoint"
            is_watched = progress or callback or is_implicit
            relay.iterate(self.max_iter, checkpointed, on_check if is_watched else None)
            show(relay)
            x = {name: value.contiguous() for name, value in relay.gather(Run.readout).items()}
            x, outcome = conclude(relay, x)
        if "fault" in outcome:
            warn_of_failures(type(self).__name__, outcome["codes"])
        if linearisation:
            x = implicit.attach(x, linearisation, self.max_iter)
        return relay, x, outcome


@contextmanager
def _progress_bar(enabled: bool, solver: FirstOrderSolver) -> Iterator[Callable[[Relay], None]]:
    if not enabled:
        yield lambda relay: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=solver.max_iter if solver.tol is None else None, leave=False) as bar:

        def show(relay: Relay) -> None:
            if solver.tol is None:
                count = sum(run.count for run in relay.runs.values())
            else:
                found = relay.progress()
                count = int(found["iterations"].max())
                bar.set_postfix_str(f"error {found['error'].max():.1e} of {solver.tol:.0e}", False)
            bar.update(count - bar.n)

        yield show
