"""Plug-and-play: a denoiser in place of a prox."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchpd._precision import Autocast, autocast_as, callers_autocast
from torchpd._tensors import Scalar, per_sample, safe_sqrt
from torchpd.expressions import Expression
from torchpd.terms.base import Term


class Prior(Term):
    """Applies a denoiser where a regulariser's prox would be.

    The prox of `step * weight * h` removes Gaussian noise of `sigma = √(step * weight)`. The term
    has no value, and the iteration need not converge. The steps stay fixed, as changing them would
    change what the denoiser stands for.

    Args:
        expression: The argument `e`, an expression of the variables.
        denoiser: It is called as `denoiser(z, sigma)` if it needs a second argument, or takes one
            and `weight` is given. `sigma` has one entry per sample, and the rank of `z`. Otherwise
            the call is `denoiser(z)`. An `nn.ModuleList` holds one denoiser for each iteration, and
            its last serves all later ones.
        weight: A number, or one for each sample. Beside `SquaredL2(A @ u - f)`, a good first one is
            the variance of the noise in `f`.

    Examples:
        >>> u, f = Variable("u"), torch.full((1, 4), 3.0)
        >>> wiener = Prior(u, lambda z, sigma: z / (1 + sigma**2), weight=2)
        >>> PrimalDualSolver(50, None)(SquaredL2(u - f) + wiener, f).round(decimals=3)
        tensor([[1., 1., 1., 1.]])
    """

    accepts_complex = True
    #: Whether the denoiser is told the noise.
    has_strength = False
    autocast: Autocast = ()

    def __init__(
        self, expression: Expression, denoiser: Callable[..., Tensor], weight: Scalar | None = None
    ) -> None:
        super().__init__(expression, 1.0 if weight is None else weight)
        if not (denoisers := _listed(denoiser)) or not all(map(callable, denoisers)):
            raise TypeError(
                "denoiser of Prior must be callable, or an nn.ModuleList that is not empty, not "
                f"{type(denoiser).__name__}"
            )
        self._is_weight_given = weight is not None
        self.denoiser = denoiser

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "weight" and hasattr(self, "denoiser"):
            self._is_weight_given = True
        if name in ("weight", "denoiser") and callable(getattr(self, "denoiser", None)):
            is_wanted = getattr(self, "_is_weight_given", False)
            self.has_strength = any(_takes_noise(x, is_wanted) for x in _listed(self.denoiser))
            # One noise level for the sample means one step.
            self.is_global = self.has_strength or type(self).is_global

    def rounds(self) -> list[Prior]:
        """Return a term for each of its denoisers."""
        if not isinstance(self.denoiser, nn.ModuleList):
            return [self]
        found = [copy.copy(self) for _ in self.denoiser]
        for own, denoiser in zip(found, self.denoiser, strict=True):
            own._modules = dict(self._modules)
            own.denoiser = denoiser
            # All rounds share their steps.
            own.is_global = self.is_global
        return found

    def prepare(self, z: Tensor, wait: bool) -> None:
        self.autocast = callers_autocast()

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        with autocast_as(self.autocast):
            return self._denoised(z, safe_sqrt(step) if self.has_strength else step)

    def _denoised(self, z: Tensor, sigma: Tensor) -> Tensor:
        """Call the denoiser, with one noise level for each sample if it takes any."""
        if self.has_strength:
            sigma = per_sample(sigma.flatten().expand(z.shape[0]), z).contiguous()
        denoised = self.denoiser(z, sigma) if self.has_strength else self.denoiser(z)
        if denoised.shape != z.shape:
            raise ValueError(
                f"denoiser of Prior turned shape {tuple(z.shape)} into {tuple(denoised.shape)}"
            )
        return denoised.to(z.dtype)


def warn_of_idle_weights(prior: Prior, weights: Sequence[Scalar]) -> None:
    is_weighted = any(isinstance(weight, Tensor) or weight != 1 for weight in weights)
    if is_weighted and not prior.has_strength and type(prior).prox is Prior.prox:
        warnings.warn(
            "the weight on a Prior has no effect, as its denoiser is not told the noise; write "
            "Prior(e, lambda z, sigma: ...), or weight the other terms",
            stacklevel=2,
        )


def _listed(denoiser: object) -> list[Any]:
    return list(denoiser) if isinstance(denoiser, nn.ModuleList) else [denoiser]


def _takes_noise(denoiser: Callable[..., Tensor], is_wanted: bool) -> bool:
    try:
        signature = inspect.signature(getattr(denoiser, "forward", denoiser))
    except (TypeError, ValueError):
        # torch's own functions have no signature, and no noise level.
        return False
    return _accepts(signature, 2) and (is_wanted or not _accepts(signature, 1))


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
