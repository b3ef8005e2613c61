"""What happens at a check, as two pure functions, so that each runs as a few kernels."""

from __future__ import annotations

import torch

from torchpd.solvers.iteration.method import Method, Tensors
from torchpd.solvers.stopping.error import measure, relative_error
from torchpd.solvers.stopping.schedule import checks_to_skip

#: The entries of the memory that `review` reads. The others are the travel of the last interval.
LASTING = ("omega", "curvature")


def review(
    method: Method, point: Tensors, anchor: Tensors, memory: Tensors
) -> tuple[Tensors, Tensors, Tensors]:
    """The way since the anchor, the entries of the memory that adapt to it, and the new steps."""
    combine = method.problem.domain.combine_sum
    travel = {key: combine(x) for key, x in method.travel(point, anchor).items()}
    adapted = method.adapt({**memory, **travel})
    return travel, adapted, method.steps({**memory, **adapted})


def judge(
    method: Method, point: Tensors, steps: Tensors, memory: Tensors, terms: Tensors
) -> Tensors:
    """Per sample that is `due`: its `residual`, whether it has `ended`, whether because it is
    `broken`, and its `largest` energy and checks to `rest` for the memory."""
    due, sums = terms["due"], measure(method, point, steps)
    largest = torch.maximum(memory["largest"], sums["size"].nan_to_num(0.0, 0.0))
    error = relative_error(method, sums, {**memory, "largest": largest})
    broken = due & ~sums["push"].isfinite()
    return {
        "residual": torch.where(due, error, terms["residual"]),
        "ended": broken | (due & (error <= terms["tol"])),
        "broken": broken,
        "largest": torch.where(due, largest, memory["largest"]),
        "rest": torch.where(due, checks_to_skip(error, terms["tol"]), memory["rest"]),
    }
