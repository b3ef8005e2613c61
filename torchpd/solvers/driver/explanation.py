"""The lines that `explain` prints."""

from __future__ import annotations

from torchpd.solvers.driver.driver import Driver
from torchpd.solvers.driver.run import Run
from torchpd.solvers.steps import schedule
from torchpd.solvers.steps.phases import Phase
from torchpd.solvers.steps.policy import LATE
from torchpd.solvers.steps.stepper import Stepper


def explanation(driver: Driver, max_iter: int, gradient_mode: str) -> list[str]:
    first = driver.runs[driver.first_phase]
    method, lines, obstacle = first.stepper.method, [], first.engine.obstacle
    for name, group in method.groups.items():
        members = ", ".join(member.describe() for member in group.members)
        lines.append(f"  primal step of {name}: {members or 'no term'}")
    lines += [f"  {method.dual_role}: {summand.describe()}" for summand in method.duals]
    lines += [f"  gradient step: {summand.describe()}" for summand in method.smooth]
    lines += [f"  steps: {first.stepper.describe()}", f"  gradient: {gradient_mode}"]
    lines += [f"  compiled: {f'no, as {obstacle}' if obstacle else 'yes'}", *_kernels(first)]
    has_later = driver.policy.has_levels and driver.first_phase < Phase.PRECONDITIONED
    if driver.policy.may_switch and has_later:
        last = schedule.pauses(LATE, averages=False)[-1]
        list(driver.iterate(driver.first_phase, min(max_iter, last), False, None, False))
    for phase in (phase for phase in Phase if phase > driver.first_phase):
        driver.hand_over(phase)
        if run := driver.runs.get(phase):
            samples = driver.placement.phase == phase
            named = "" if samples.all() else f" for samples {samples.nonzero().flatten().tolist()}"
            since, double = (
                int(driver.iterations()[samples].min()),
                ", in float64" * phase.is_double,
            )
            lines.append(f"  from iteration {since}{named}: {run.stepper.describe()}{double}")
            lines += _kernels(run)
    return lines


def _kernels(run: Run) -> list[str]:
    if run.engine.obstacle:
        return []
    lines = run.engine.describe(Stepper.step, run.loaded(), run.position().steps)
    return [f"    {line}" for line in lines]
