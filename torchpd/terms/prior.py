"""Plug-and-play: a denoiser in place of a prox."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchpd.expressions import Expression
from torchpd.terms.base import Term


class Prior(Term):
    """Applies `denoiser(z)` where a regulariser's prox would be.

    It has no value, and the iteration need not converge. The steps stay fixed, as changing
    them would change what the denoiser stands for.
    """

    accepts_complex = True

    def __init__(self, expression: Expression, denoiser: Callable[[Tensor], Tensor]) -> None:
        super().__init__(expression)
        if not callable(denoiser):
            raise TypeError(f"denoiser of Prior must be callable, not {type(denoiser).__name__}")
        self.denoiser = denoiser

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        denoised = self.denoiser(z)
        if denoised.shape != z.shape:
            raise ValueError(
                f"denoiser of Prior turned shape {tuple(z.shape)} into {tuple(denoised.shape)}"
            )
        return denoised.to(z.dtype)
