"""Versions of torch choose different derivatives of `clamp` at its bounds. Kernels follow suit."""

import torch


def _passes_ties() -> bool:
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros((), device="cpu", requires_grad=True)
        derivative = x.clamp(min=0).grad_fn
        # Calling it directly starts none of autograd's threads, which a fork would lose.
        return derivative is not None and bool(derivative(torch.ones_like(x)))  # type: ignore[operator]


#: Whether a value on a bound gets the whole derivative, and NaN none.
CLAMP_PASSES_TIES = _passes_ties()
