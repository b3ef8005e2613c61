"""The user's side of the two first-order solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torchpd._tensors import has_values, require_choice
from torchpd.fusion import Engine, plain
from torchpd.solvers.base import Solver, answer
from torchpd.solvers.gradients import implicit
from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.method import Method, Tensors
from torchpd.solvers.iteration.precision import full_precision
from torchpd.solvers.problem.domain import Domain
from torchpd.solvers.problem.shapes import Problem
from torchpd.solvers.solution import Solution, Status
from torchpd.solvers.stopping import report
from torchpd.terms.base import Objective
from torchpd.terms.evaluation import Start

Callback = Callable[[Solution], object]


class FirstOrderSolver(Solver):
    def __init__(
        self,
        max_iter: int = 10_000,
        tol: float | None = 1e-4,
        gradient: str = "auto",
        compile: bool | str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(max_iter, int) or max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer, not {max_iter!r}")
        if tol is not None and not 0 < tol < math.inf:
            raise ValueError(f"tol must be positive, or None for a fixed count, not {tol!r}")
        require_choice("gradient", gradient, ("auto", "unrolled", "checkpoint", "implicit"))
        require_choice("compile", compile, (True, False, "auto"))
        self.max_iter, self.tol, self.gradient = max_iter, tol, gradient
        # `compile` is taken: it is a method of every nn.Module.
        self.compilation = compile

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
            run, x = self._run(energy, x0, None, None, progress, slab)
        return answer(run.method.problem, x, x0)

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
            run, x = self._run(energy, x0, state, callback, progress, slab)
            return _solution(run, x, x0, copy=False)

    def explain(self, energy: Objective, x0: Start = None) -> str:
        """Print, and return, the split, the steps, and the kernels and calls of an iteration."""
        with torch.no_grad(), full_precision():
            method = self._method(Problem(energy, x0, True, None))
            lines = [f"{type(self).__name__} on {method.problem.signature}"]
            for name, group in method.groups.items():
                members = ", ".join(member.describe() for member in group.members)
                lines.append(f"  primal step of {name}: {members or 'no term'}")
            lines += [f"  {method.dual_role}: {summand.describe()}" for summand in method.duals]
            lines.append(f"  steps: {method.describe_steps()}")
            lines.append(f"  gradient: {self.gradient_mode}")
            engine = self._engine(method)
            lines.append(f"  compiled: {f'no, as {engine.obstacle}' if engine.obstacle else 'yes'}")
            if not engine.obstacle:
                point, memory = method.start()
                steps = method.scheduled(method.steps(memory), 0)
                lines += [
                    f"    {line}" for line in engine.describe(type(method).step, point, steps)
                ]
        print(text := "\n".join(lines))
        return text

    def _engine(self, method: Method) -> Engine:
        return Engine(method, method.problem.zeros, self.compilation)

    def _run(
        self,
        energy: Objective,
        x0: Start,
        state: dict[str, Any] | None,
        callback: Callback | None,
        progress: bool,
        domain: Domain | None,
    ) -> tuple[Run, Tensors]:
        # Terms may fuse what they compute of their data.
        with nullcontext() if self.compilation else plain():
            method = self._method(Problem(energy, x0, self.tol is not None, domain))
        if self.tol is not None and not has_values(method.problem.zeros):
            raise ValueError("under torch.export, torch.func and fake tensors, set tol=None")
        needs_gradient = torch.is_grad_enabled() and method.needs_gradient()
        if needs_gradient and method.problem.domain.is_split:
            raise ValueError("a solve on slabs has no gradient; run it under torch.no_grad()")
        records = needs_gradient and self.gradient_mode != "implicit"

        with torch.set_grad_enabled(records), _progress_bar(progress, self) as show:
            run = Run(method, self._engine(method), self.tol, state)

            def on_check() -> bool:
                show(run)
                if callback is None:
                    return False
                with torch.no_grad():
                    return callback(_solution(run, run.readout(), x0, copy=True)) is True

            checkpointed = records and self.gradient_mode == "checkpoint"
            run.iterate(self.max_iter, checkpointed, on_check if progress or callback else None)
            show(run)
            x = {name: value.contiguous() for name, value in run.readout().items()}
            run.engine.forget()
        if self.tol is not None:
            self._warn_of_failures(run.codes)
        if needs_gradient and not records:
            x = implicit.attach(x, run, self.max_iter)
        return run, x


def _solution(run: Run, x: Tensors, x0: Start, copy: bool) -> Solution:
    method, problem, state = run.method, run.method.problem, run.state
    found = run.engine.call(report.value, x)
    with torch.no_grad():
        gap = run.engine.call(report.certificate, x, state.point, run.steps(), found)["gap"]
        residual, codes = run.residual, run.codes
        if run.tol is None:
            verdict = run.verdict()
            residual = verdict["residual"]
            # Telling bad data from divergence takes a pass over all data.
            if not (has_values(codes) and codes.is_cpu) or verdict["broken"].any():
                codes = torch.where(verdict["broken"], run.breakdown(), codes)
    energy, infeasibility = found["energy"], found["infeasibility"]
    iterations = torch.where(run.codes == Status.RUNNING.code, run.count, run.iterations)
    saved = state.save(method, copy)
    return Solution(
        answer(problem, x, x0), saved, iterations, energy, infeasibility, residual, gap, codes
    )


@contextmanager
def _progress_bar(enabled: bool, solver: FirstOrderSolver) -> Iterator[Callable[[Run], None]]:
    if not enabled:
        yield lambda run: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=solver.max_iter if solver.tol is None else None, leave=False) as bar:

        def show(run: Run) -> None:
            if solver.tol is not None:
                bar.set_postfix_str(f"error {run.residual.max():.1e} of {solver.tol:.0e}", False)
            bar.update(run.count - bar.n)

        yield show
