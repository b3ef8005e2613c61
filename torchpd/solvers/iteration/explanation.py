"""The lines that `explain` prints."""

from __future__ import annotations

from torchpd.solvers.iteration.loop import Run
from torchpd.solvers.iteration.relay import Relay

# By this count, a sample has left diagonal steps if it ever will.
_TRIAL = 1200


def explanation(relay: Relay, max_iter: int, gradient_mode: str) -> list[str]:
    first = relay.runs[0]
    method, lines, kernels = first.method, [], _kernels(first)
    for name, group in method.groups.items():
        members = ", ".join(member.describe() for member in group.members)
        lines.append(f"  primal step of {name}: {members or 'no term'}")
    lines += [f"  {method.dual_role}: {summand.describe()}" for summand in method.duals]
    lines += [f"  steps: {method.describe_steps()}", f"  gradient: {gradient_mode}"]
    obstacle = first.engine.obstacle
    lines += [f"  compiled: {f'no, as {obstacle}' if obstacle else 'yes'}", *kernels]
    if relay.routes.is_open and relay.routes.has_levels:
        for leg, run in relay.rehearse(min(max_iter, _TRIAL)).items():
            samples = relay.place == leg
            named = "" if samples.all() else f" for samples {samples.nonzero().flatten().tolist()}"
            since, double = int(first.iterations[samples].min()), ", in float64" * (leg % 2)
            lines.append(f"  from iteration {since}{named}: {run.method.describe_steps()}{double}")
            lines += _kernels(run)
    return lines


def _kernels(run: Run) -> list[str]:
    if run.engine.obstacle:
        return []
    lines = run.engine.describe(type(run.method).step, run.state.point, run.steps())
    return [f"    {line}" for line in lines]
