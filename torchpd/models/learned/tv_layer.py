"""Total variation as a layer for feature maps (Yeh et al., 2022)."""

from __future__ import annotations

import math
from numbers import Integral

import torch
from torch import Tensor, nn

from torchpd._tensors import working_dtype
from torchpd.fusion import Engine
from torchpd.operators.stencil import Difference
from torchpd.solvers.methods.base import Tensors

_DIFFERENCES = Difference(-2, "neumann"), Difference(-1, "neumann")
_DIVERGENCES = tuple(difference.transpose() for difference in _DIFFERENCES)
# One over the squared norm of the gradient.
_STEP = 1 / 8


class TVLayer(nn.Module):
    """Smooths each feature map: `argmin ‖u - x‖² / 2 + weight * (‖∂₁u‖₁ + ‖∂₂u‖₁)`.

    The answer has the dtype and memory format of `x`, and is computed in float32 at least.

    Args:
        channels: Each learns its own weight, which stays positive.
        weight: The first weight of each channel.
        sharpen: Whether to give `2 x - u`, which adds what would have been removed.
        iterations: Those of the fast gradient projection of Beck and Teboulle (2009). Exactly these
            are differentiated.

    Examples:
        >>> layer = TVLayer(1, weight=0.2, iterations=100)
        >>> layer(torch.tensor([[[[0.0, 0.0, 1.0, 1.0]]]])).detach().round(decimals=2)
        tensor([[[[0.1000, 0.1000, 0.9000, 0.9000]]]])
    """

    def __init__(
        self, channels: int, weight: float = 0.1, sharpen: bool = False, iterations: int = 25
    ) -> None:
        super().__init__()
        for name, count in (("channels", channels), ("iterations", iterations)):
            if not (isinstance(count, Integral) and int(count) > 0):
                raise ValueError(f"{name} must be a positive whole number, not {count!r}")
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive, not {weight}")
        self.sharpen, self.iterations = sharpen, iterations
        self.log_weight = nn.Parameter(torch.full((channels,), math.log(weight)))

    @property
    def weight(self) -> Tensor:
        return self.log_weight.exp()

    def extra_repr(self) -> str:
        return f"{len(self.log_weight)}, sharpen={self.sharpen}, iterations={self.iterations}"

    def forward(self, x: Tensor) -> Tensor:
        """Return the smoothed or sharpened `x`, which is `(B, C, H, W)` or `(C, H, W)`."""
        if x.ndim not in (3, 4) or x.shape[-3] != len(self.log_weight) or not x.is_floating_point():
            raise ValueError(
                f"TVLayer needs floats of shape (B, {len(self.log_weight)}, H, W), "
                f"not {x.dtype} of shape {tuple(x.shape)}"
            )
        if x.ndim == 3:
            return self.forward(x[None])[0]
        f = x.to(working_dtype(x.dtype)).contiguous()
        fixed = {"f": f, "weight": self.log_weight.to(f.dtype).exp().reshape(1, -1, 1, 1)}
        point = dict.fromkeys(("p0", "p1", "q0", "q1"), torch.zeros_like(f))
        # A compiler fuses the steps itself.
        is_plain = torch.compiler.is_compiling() or not f.numel()
        engine = None if is_plain else Engine((), f)
        for k in range(self.iterations):
            fixed["momentum"] = f.new_full((), k / (k + 3))
            point = engine.call(_step, point, fixed) if engine else _step((), point, fixed)
        u = _primal(f, point["p0"], point["p1"])
        u = 2 * f - u if self.sharpen else u
        is_channels_last = not x.is_contiguous() and x.is_contiguous(
            memory_format=torch.channels_last
        )
        return u.to(x.dtype).contiguous(
            memory_format=torch.channels_last if is_channels_last else torch.contiguous_format
        )


def _primal(f: Tensor, down: Tensor, across: Tensor) -> Tensor:
    return f - _DIVERGENCES[0].by_shifts(down) - _DIVERGENCES[1].by_shifts(across)


def _step(_: object, point: Tensors, fixed: Tensors) -> Tensors:
    """Take one step. The duals are `p`, and `q` is where their momentum leads."""
    u, weight = _primal(fixed["f"], point["q0"], point["q1"]), fixed["weight"]
    found: Tensors = {}
    for k, difference in enumerate(_DIFFERENCES):
        p = (point[f"q{k}"] + _STEP * difference.by_shifts(u)).clamp(-weight, weight)
        found |= {f"p{k}": p, f"q{k}": p + fixed["momentum"] * (p - point[f"p{k}"])}
    return found
