"""The kinds of network that a model can hold, and the change from one to another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import nn

from torchpd.expressions import Variable
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.learned.enlarger.network import LearnedEnlarger
from torchpd.models.learned.enlarger.regularizer import Enlarging
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.learned.regularizer import LearnedRegularizer
from torchpd.models.learned.regularizers import Network, Reweighted, Unrolled
from torchpd.terms import Prior

#: The networks that ship, each with the regulariser that runs it.
SHIPPED: dict[type[nn.Module], type[Network]] = {
    LearnedPrior: Unrolled,
    LearnedRegularizer: Reweighted,
    LearnedEnlarger: Enlarging,
}


def regularizer_of(network: nn.Module, degradation: Degradation) -> type[Network]:
    """Return the kind of regulariser that runs a shipped network."""
    kind = next((SHIPPED[base] for base in SHIPPED if isinstance(network, base)), None)
    if kind is None:
        raise TypeError(
            f"learned must be one of {', '.join(base.__name__ for base in SHIPPED)}, not "
            f"{type(network).__name__}; give a denoiser of your own as regularizer="
        )
    if kind is Enlarging and degradation.task != "samples":
        raise TypeError("a LearnedEnlarger enlarges one frame, so only SuperResolve takes it")
    return kind


def check_denoiser(denoiser: Any) -> None:
    """Refuse what cannot be called with an image and a noise level."""
    if not (callable(denoiser) and Prior(Variable("u"), denoiser, 1.0).has_strength):
        raise ValueError(
            f"regularizer must be a denoiser (image, sigma) -> image, not {denoiser!r}"
        )


def fitting(network: nn.Module, state_dict: Mapping[str, Any], prefix: str) -> Any:
    """Return a network of the kind that the `state_dict` holds."""
    keys = {
        "network.mixture": LearnedRegularizer,
        "unet.head": LearnedPrior,
        "head": LearnedEnlarger,
    }
    return as_kind(
        network, next((keys[k] for k in keys if prefix + k in state_dict), type(network))
    )


def as_kind(network: nn.Module, kind: Any) -> Any:
    """Return the network if it is of this kind, and else a new one that takes its place.

    All kinds have ten parameters. Those objects are kept, as an optimiser may hold them already.
    """
    if isinstance(network, kind):
        return network
    other = kind().train(network.training)
    for kept, (name, new) in zip(network.parameters(), list(other.named_parameters()), strict=True):
        owner, _, attribute = name.rpartition(".")
        kept.grad, kept.data = None, new.data.to(kept.data)
        setattr(other.get_submodule(owner), attribute, kept)
    return other
