"""A simulated CT scanner and a simulated MRI scanner, with their usual reconstructions."""

import math

import numpy as np
import skimage.data
import torch
from skimage.transform import iradon, radon, resize
from torch import Tensor


def phantom(size: int) -> Tensor:
    image = resize(skimage.data.shepp_logan_phantom(), (size, size), anti_aliasing=True)
    return torch.tensor(image).float()[None, None]


def tomography(size: int, views: int) -> tuple[Tensor, Tensor]:
    """The sinogram and its angles. It comes from scikit-image's projector, with 1% noise."""
    angles = np.arange(views) * 180 / views
    sinogram = radon(phantom(size)[0, 0].numpy(), angles, circle=False)
    sinogram += 0.01 * sinogram.max() * np.random.default_rng(0).standard_normal(sinogram.shape)
    return torch.tensor(sinogram).float()[None, None], torch.tensor(angles).float()


def filtered_back_projection(sinogram: Tensor, angles: Tensor, size: int, window: str) -> Tensor:
    image = iradon(sinogram[0, 0].numpy(), angles.numpy(), size, window, circle=False)
    return torch.tensor(image).clamp(min=0)[None, None]


def resonance(size: int, coils: int = 8) -> tuple[Tensor, Tensor, Tensor]:
    """Noisy k-space, the coils' maps, and the mask: a quarter of the rows, mostly central."""
    generator = torch.Generator().manual_seed(0)
    line = torch.linspace(-1, 1, size)
    place = line + 1j * line[:, None]
    around = 1.5 * torch.exp(2j * math.pi * torch.arange(coils) / coils)
    maps = 1 / (place - around[None, :, None, None])
    maps = maps / maps.norm(dim=1, keepdim=True)
    chances = (0.03 + torch.fft.fftfreq(size).abs()) ** -2
    mask = torch.zeros(size, 1)
    mask[torch.multinomial(chances, size // 4, generator=generator)] = 1
    image = phantom(size) * torch.exp(1j * place.abs().square())
    noise = 0.003 * torch.randn(maps.shape, dtype=maps.dtype, generator=generator)
    return mask * (torch.fft.fft2(maps * image, norm="ortho") + noise), maps, mask


def zero_filling(samples: Tensor, maps: Tensor) -> Tensor:
    return (maps.conj() * torch.fft.ifft2(samples, norm="ortho")).sum(1, keepdim=True)
