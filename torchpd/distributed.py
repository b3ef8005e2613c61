"""One problem across the ranks of `torch.distributed`, in slabs along the first spatial axis.

Each rank states the same energy on its own rows plus a halo of its neighbours' rows. One
iteration spoils at most the halo, which is then refreshed from its owners. So the rows that a
rank owns go through the very iteration that a single process would run.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchpd.fusion import Opaque
from torchpd.solvers.problem.domain import Domain

if TYPE_CHECKING:
    from torchpd.solvers.problem.shapes import Problem, Summand

__all__ = ["Slab"]


class Slab(Domain):
    """This rank's share of `rows` rows. Pass it to a solver or model as `slab=`.

    Args:
        rows: The size of the first spatial axis, in pixels of the variables.
        ndim: The number of spatial axes.
        halo: Rows borrowed from each neighbour: twice the reach of the operators, as an
            iteration applies them and their adjoints. A solver names the halo that it needs.
        align: Slabs and halos are multiples of this; set it to the factor of a `Downsample`.
        group: The process group; by default all ranks.
    """

    def __init__(
        self, rows: int, ndim: int = 2, halo: int = 2, align: int = 1, group: Any = None
    ) -> None:
        if not dist.is_initialized():
            raise RuntimeError("Slab needs torch.distributed.init_process_group() first")
        if halo < 0 or align < 1 or rows % align:
            raise ValueError(
                f"halo must not be negative, and align={align} must divide {rows} rows"
            )
        self.rows, self.ndim, self.align, self._group = rows, ndim, align, group
        self.halo = -(-halo // align) * align
        self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        self.is_split = self.ranks > 1
        edges = [rows // align * rank // self.ranks * align for rank in range(self.ranks + 1)]
        self.thinnest = min(b - a for a, b in itertools.pairwise(edges))
        self._require_thickness(max(self.halo, 1))
        #: The rows that this rank owns.
        self.start, self.stop = edges[self.rank], edges[self.rank + 1]
        self.above = self.halo if self.rank > 0 else 0
        self.below = self.halo if self.rank < self.ranks - 1 else 0
        self.all_sum = Opaque(partial(_reduced, dist.ReduceOp.SUM, group), "all_reduce")
        self.all_max = Opaque(partial(_reduced, dist.ReduceOp.MAX, group), "all_reduce")

    def take(self, whole: Any, stride: int = 1) -> Any:
        """This rank's rows of an array, with halos. A memory map is read no further.

        `stride` is how many times coarser the array is than the variables. An array with more
        or fewer rows, as around a `"valid"` blur, gives as many more or fewer.
        """
        extra = whole.shape[-self.ndim] - self.rows // stride
        first, last = (self.start - self.above) // stride, (self.stop + self.below) // stride
        return whole[(..., slice(first, last + extra), *[slice(None)] * (self.ndim - 1))]

    def owned(self, x: Tensor, stride: int = 1) -> Tensor:
        """The rows of a local tensor that this rank answers for."""
        if x.ndim <= self.ndim:
            return x
        first = self.above // stride
        count = (self.stop - self.start) // stride if self.below else x.shape[-self.ndim] - first
        return x.narrow(-self.ndim, first, count)

    def gather(self, x: Tensor) -> Tensor:
        """The whole of a variable, on every rank. For results that fit one device."""
        shares: list[Any] = [None] * self.ranks
        dist.all_gather_object(shares, self.owned(x).cpu(), self._group)
        return torch.cat(shares, -self.ndim).to(x.device)

    def admit(self, problem: Problem) -> None:
        if not self.is_split:
            return
        local, needed = self.above + self.stop - self.start + self.below, 0
        for summand in problem.summands:
            slab_axis = summand.like.ndim - self.ndim
            if slab_axis in summand.term.axes or not summand.function.can("value"):
                raise ValueError(f"{summand.label} is not pointwise, so it cannot run on slabs")
            for block in summand.blocks:
                reach = block.operator.reach()
                if reach is None or reach.wraps:
                    raise ValueError(
                        f"{block.operator.describe()} in {summand.label} is not local, or wraps "
                        "around, so it cannot run on slabs"
                    )
                if self.align % _stride(summand, self.ndim):
                    raise ValueError(f"{block.operator.describe()} needs align={reach.stride}")
                needed = max(needed, 2 * reach.radius * (reach.ndim >= self.ndim))
        if needed > self.halo:
            raise ValueError(f"this energy needs halo={needed}, but the slab has {self.halo}")
        for name, x in problem.x0.items():
            extra = x.shape[-self.ndim] - local if x.ndim > self.ndim else -local
            if not 0 <= extra <= self.halo:
                raise ValueError(
                    f"{name!r} has shape {tuple(x.shape)}, but this slab has {local} rows; "
                    "cut the data with slab.take"
                )
            self._require_thickness(self.halo + extra)

    def share(self, x: Tensor, summand: Summand | None) -> Tensor:
        return self.owned(x, _stride(summand, self.ndim)) if self.is_split else x

    def combine_sum(self, x: Tensor) -> Tensor:
        return self.all_sum(x, like=x) if self.is_split else x

    def combine_max(self, x: Tensor) -> Tensor:
        return self.all_max(x, like=x) if self.is_split else x

    def exchange(self, tensors: list[tuple[Tensor, Summand | None]]) -> None:
        # Per neighbour, the rows that it borrows and the rows that it lends.
        sides: dict[int, tuple[list[Tensor], list[Tensor]]] = {}
        axis, local = -self.ndim, self.above + self.stop - self.start + self.below
        for x, summand in tensors:
            stride, size = _stride(summand, self.ndim), x.shape[-self.ndim]
            # The rows by which a tensor is longer than the slab all hang below it.
            upper = self.halo // stride
            lower = upper + size - local // stride
            if self.above:
                lent, borrowed = sides.setdefault(self.rank - 1, ([], []))
                lent.append(x.narrow(axis, upper, lower))
                borrowed.append(x.narrow(axis, 0, upper))
            if self.below:
                lent, borrowed = sides.setdefault(self.rank + 1, ([], []))
                lent.append(x.narrow(axis, size - lower - upper, upper))
                borrowed.append(x.narrow(axis, size - lower, lower))

        messages, inboxes = [], []
        for neighbour, (lent, borrowed) in sides.items():
            outbox = torch.cat([_real(rows).flatten() for rows in lent])
            inboxes.append(outbox.new_empty(sum(_real(rows).numel() for rows in borrowed)))
            peer: dict[str, Any] = {"group": self._group, "group_peer": neighbour}
            messages.append(dist.P2POp(dist.isend, outbox, **peer))
            messages.append(dist.P2POp(dist.irecv, inboxes[-1], **peer))
        for request in dist.batch_isend_irecv(messages) if messages else ():
            request.wait()
        for inbox, (_, borrowed) in zip(inboxes, sides.values(), strict=True):
            targets = [_real(rows) for rows in borrowed]
            for rows, received in zip(
                targets, inbox.split([t.numel() for t in targets]), strict=True
            ):
                rows.copy_(received.view(rows.shape))

    def _require_thickness(self, rows: int) -> None:
        if self.is_split and self.thinnest < rows:
            raise ValueError(
                f"a slab of {self.thinnest} rows is thinner than its halo of {rows}; "
                f"use fewer than {self.ranks} ranks"
            )


def _reduced(operation: Any, group: Any, x: Tensor) -> Tensor:
    x = x.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(x, operation, group)
    return x


def _stride(summand: Summand | None, ndim: int) -> int:
    reach = None if summand is None else summand.blocks[0].operator.reach()
    return reach.stride if reach and reach.ndim >= ndim else 1


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x
