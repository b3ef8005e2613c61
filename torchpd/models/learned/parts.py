"""What the shipped networks share: their input, their colours and their precision."""

from __future__ import annotations

import functools
from importlib import resources

import torch
from torch import Tensor, nn

from torchpd._tensors import Scalar, cast, has_values, is_transformed, refuse
from torchpd.models.learned.filter_bank import cosines


@functools.cache
def trained(package: str) -> dict[str, Tensor]:
    """Return the weights that ship in this package."""
    with resources.files(package).joinpath("weights.pt").open("rb") as file:
        return torch.load(file, "cpu", weights_only=True)


def is_shipped(network: nn.Module) -> bool:
    """Return whether the network still has the weights that ship in its package."""
    weights = trained(type(network).__module__.rpartition(".")[0])
    return all(torch.equal(x, weights[name].to(x)) for name, x in network.state_dict().items())


def checked(x: Tensor, noise: Scalar) -> tuple[Tensor, Tensor]:
    """Return the image in its working precision, and the noise of each sample."""
    if not (isinstance(x, Tensor) and x.ndim == 4 and (x.is_floating_point() or x.is_complex())):
        raise ValueError("the network needs real or complex floats of shape (B, C, H, W)")
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    sigma = cast(noise, x, "noise").flatten()
    if sigma.shape[0] not in (1, x.shape[0]):
        raise ValueError(f"noise must be a number or one per sample, not {len(sigma)} numbers")
    refuse(sigma < 0, "noise must not be negative", wait=False)
    return x, sigma.expand(x.shape[0])


def opponent(x: Tensor, inverse: bool = False) -> Tensor:
    """Convert colours to brightness and two differences. White noise stays white."""
    if x.shape[1] == 1:
        return x
    mixture = cosines(3, x)
    return ((mixture.T if inverse else mixture) @ x.flatten(2)).reshape(x.shape)


def no_more_colourful(change: Tensor, planes: Tensor) -> Tensor:
    """Bound a change in the colour differences by the picture's largest, so grey stays grey."""
    most = planes[:, 1:].abs().amax(tuple(range(1, planes.ndim)), True)
    return torch.cat([change[:, :1], change[:, 1:].clamp(-most, most)], 1)


def quick_dtype(x: Tensor, network: nn.Module) -> torch.dtype:
    """Return bfloat16 where the device computes in it and no gradient is wanted, or else x's type.

    In the inner layers of a network, it costs under 0.01 dB.
    """
    is_plain = x.dtype == torch.float32 and has_values(x) and not is_transformed()
    if not (is_plain and has_bfloat16(x.device)):
        return x.dtype
    learns = torch.is_grad_enabled() and any(p.requires_grad for p in (x, *network.parameters()))
    return x.dtype if learns else torch.bfloat16


@functools.cache
def has_bfloat16(device: torch.device) -> bool:
    """Return whether the hardware has matrix units for bfloat16.

    On a CPU without them, Winograd's convolution in float32 saves more.
    """
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and torch.cpu._is_amx_tile_supported()
