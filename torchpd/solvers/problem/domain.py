"""Where a problem lives. By default, whole in this process; see `torchpd.distributed`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from torchpd._tensors import sample_max, sample_sum

if TYPE_CHECKING:
    from torchpd.solvers.problem.shapes import Problem, Summand


class Domain:
    """Solvers reduce over samples only through these methods.

    `sum` and `max` reduce this process's share of a tensor that lies on the grid of a
    summand's argument, or else of the variables. `combine_*` then join the shares.
    """

    is_split = False

    def admit(self, problem: Problem) -> None:
        """Refuse a problem that cannot be solved here."""

    def share(self, x: Tensor, summand: Summand | None) -> Tensor:
        return x

    def sum(self, x: Tensor, summand: Summand | None = None) -> Tensor:
        return sample_sum(self.share(x, summand))

    def weighted_sum(self, x: Tensor, weight: Tensor, summand: Summand | None = None) -> Tensor:
        if weight.shape[1:].numel() == 1:
            return self.sum(x, summand) * weight.flatten()
        return self.sum(x * weight, summand)

    def max(self, x: Tensor, summand: Summand | None = None) -> Tensor:
        return sample_max(self.share(x, summand))

    def largest(self, x: Tensor, summand: Summand | None = None) -> Tensor:
        """Over all shares."""
        return self.combine_max(self.max(x, summand))

    def combine_sum(self, x: Tensor) -> Tensor:
        return x

    def combine_max(self, x: Tensor) -> Tensor:
        return x

    def exchange(self, tensors: list[tuple[Tensor, Summand | None]]) -> None:
        """Refresh, in place, the entries that other processes own."""
