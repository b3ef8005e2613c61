"""A colour sensor's raw frame, in which each of four neighbouring pixels has its own filter."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchpd.cli.notes import inform
from torchpd.cli.plans import Part, Plan


def by_planes(plan: Plan) -> Plan:
    """Return the plan that solves each filter's pixels as an image of their own."""
    inform("it is a Bayer frame, so each of its four planes is solved on its own")

    def solve(images: list[Tensor], part: Part) -> Tensor:
        whole = torch.empty_like(images[0][: len(part.results)])
        for row, column in itertools.product((0, 1), repeat=2):
            sites = (..., slice(row, None, 2), slice(column, None, 2))
            planes = [x[sites].contiguous() for x in images]
            whole[sites] = plan.solve(planes, part._replace(sites=sites[1:]))
        return whole

    return plan._replace(solve=solve, takes_chunks=False)
