"""The balance of the preconditioned method, which rounding and ringing cannot lead astray."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpd._tensors import safe_divide, safe_sqrt
from torchpd.solvers.methods.base import Tensors
from torchpd.solvers.problem.shapes import total
from torchpd.solvers.steps.balance import Balance

_TRUST = 0.6  # how far log ω moves towards the measured ratio
_LIMIT = 100.0  # the largest factor of one update
_SHARE = 0.01  # of the way's length, below which a block's ω no longer falls
# ω stays within this power of the epsilon of the ratio of the sizes, so that neither side is
# drowned in the other's rounding.
_RESOLVED, _LOST = 0.6, 0.75


class SafeBalance(Balance):
    def adapt(self, memory: Tensors) -> Tensor:
        omega, x_way, y_way = memory["omega"], memory["x_way"], memory["y_way"]
        eps = torch.finfo(omega.dtype).eps
        x_noise, y_noise = ((4 * eps) ** 2 * memory[key] for key in ("x_size", "y_size"))
        # Either side also moves by what the other's rounding does to it.
        noise = omega * x_noise + y_noise / omega
        moved = omega * x_way + y_way / omega > noise
        most = _LIMIT ** (2 / _TRUST)
        ratio = safe_divide((y_way + y_noise) / omega, (x_way + x_noise) * omega, most)
        wanted = omega * ratio.clamp(1 / most, most) ** (_TRUST / 2)

        natural = safe_divide(safe_sqrt(memory["y_size"]), safe_sqrt(memory["x_size"]), omega)
        # A dual at rest, as of a slack constraint, must keep a step that lets it wake up.
        loads = omega * x_way
        shares = torch.stack([total(loads[k] for k in self.on(e.name)) for e in self.edges])
        lowest = torch.maximum(natural * eps**_RESOLVED, _SHARE * safe_divide(shares, x_way))
        wanted = torch.maximum(wanted, torch.minimum(omega, lowest))
        wanted = torch.minimum(wanted, torch.maximum(omega, natural / eps**_RESOLVED))
        wanted = self.without_overflow(wanted, omega)
        return torch.minimum(torch.where(moved, wanted, omega), self._ceiling(memory))

    def _ceiling(self, memory: Tensors) -> Tensor:
        """Beyond it, a variable's steps are lost in its rounding, and it stops for good."""
        pulls, eps = self.columns * memory["y_size"], torch.finfo(self.columns.dtype).eps
        ceilings = []
        for k, edge in enumerate(self.edges):
            pull, size = total(pulls[j] for j in self.on(edge.name)), memory["x_size"][k]
            ceiling = safe_sqrt(safe_divide(pull, self.columns[k] * size)) / eps**_LOST
            # A smooth term's dual vanishes with its argument, and ω stays near its curvature.
            is_bounded = (ceiling > 0) & (not edge.summand.function.can("gradient"))
            ceilings.append(torch.where(is_bounded, ceiling, torch.inf))
        return torch.maximum(torch.stack(ceilings), memory["omega"] / _LIMIT)
