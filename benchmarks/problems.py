"""The problems of speed.py: float32 data, and the energy that judges every library's answer."""

import runpy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import skimage.data
import torch
import torch.nn.functional as F
from common import camera, noisy
from torch import Tensor

from torchpd import Variable, operators
from torchpd.operators import Blur, Fourier, Gradient, Matrix, SymmetricGradient
from torchpd.terms import L1, L21, TV, Linear, NonNegative, Simplex, SquaredL2

WAVELET, LEVELS = "db2", 4


@dataclass
class Problem:
    kind: str
    f: Tensor
    weight: float
    #: The kernel, the matrix, the angles, or the coils' maps.
    operator: Tensor = field(default_factory=lambda: torch.empty(0))

    def to(self, where: str | torch.dtype) -> "Problem":
        if isinstance(where, torch.dtype) and self.f.is_complex():
            where = where.to_complex()
        return Problem(self.kind, self.f.to(where), self.weight, self.operator.to(where))

    @property
    def sampled(self) -> Tensor:
        """The rows of k-space that were measured."""
        return self.f[0, 0, :, :1] != 0

    def start(self) -> dict[str, Tensor]:
        if self.kind == "labels":
            return {"u": torch.full_like(self.f, 1 / self.f.shape[1])}
        if self.kind == "ct":
            return {"u": self.f.new_zeros(operators.Radon(self.operator).input_shape(self.f.shape))}
        if self.kind == "mri":
            return {"u": (self.operator.conj() * Fourier().adjoint(self.f)).sum(1, keepdim=True)}
        return {} if self.kind == "sparse" else {"u": self.f}

    def energy(self):
        u, f, weight = Variable("u"), self.f, self.weight
        # The peers do not couple channels.
        variation = TV(u, weight, couple_channels=False, ndim=max(f.ndim - 2, 1))
        match self.kind:
            case "rof":
                return SquaredL2(u - f) + variation
            case "deconvolution":
                return SquaredL2(Blur(self.operator, "circular") @ u - f) + variation
            case "tv-l1":
                return L1(u - f) + variation
            case "tgv":
                z = Variable("z")
                first, second = Gradient() @ u - z, SymmetricGradient() @ z
                return SquaredL2(u - f) + L21(first, weight, dim=2) + L21(second, 2 * weight, dim=2)
            case "labels":
                return Linear(u, f) + Simplex(u) + variation
            case "ct":
                return (
                    SquaredL2(operators.Radon(self.operator) @ u - f) + variation + NonNegative(u)
                )
            case "mri":
                data = SquaredL2(self.sampled * (Fourier() @ (self.operator * u)) - f)
                return data + L1(operators.Wavelet(WAVELET, LEVELS) @ u, weight)
        return SquaredL2(Matrix(self.operator) @ u - f) + L1(u, weight)


def rof(size: int) -> Problem:
    return Problem("rof", noisy(camera(size)), 0.1)


def colour_batch(count: int) -> Problem:
    image = torch.tensor(skimage.data.astronaut()).permute(2, 0, 1) / 255
    tiles = image.unfold(1, 64, 64).unfold(2, 64, 64).flatten(1, 2).transpose(0, 1)
    return Problem("rof", noisy(tiles[::2][:count].contiguous()), 0.1)


def volume(size: int) -> Problem:
    coarse = torch.randn(1, 1, *[size // 16 + 2] * 3, generator=torch.Generator().manual_seed(1))
    return Problem("rof", noisy((F.interpolate(coarse, size, mode="trilinear") > 0).float()), 0.1)


def deconvolution(size: int) -> Problem:
    line = torch.exp(-((torch.arange(19) - 9) ** 2) / (2 * 2.5**2))
    kernel = torch.outer(line, line) / line.sum() ** 2
    return Problem(
        "deconvolution", noisy(Blur(kernel, "circular")(camera(size)), 0.01), 1e-3, kernel
    )


def tv_l1(size: int) -> Problem:
    chance = torch.rand(size, size, generator=torch.Generator().manual_seed(0))
    return Problem("tv-l1", torch.where(chance < 0.25, (chance < 0.125).float(), camera(size)), 0.7)


def tgv(size: int) -> Problem:
    return Problem("tgv", noisy(camera(size)), 0.1)


def labels(size: int) -> Problem:
    means = torch.tensor([0.1, 0.4, 0.6, 0.85]).view(4, 1, 1)
    return Problem("labels", (noisy(camera(size)) - means) ** 2, 0.03)


def sparse(m: int) -> Problem:
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(m, 2 * m, generator=generator) / m**0.5
    x = torch.randn(1, 2 * m, generator=generator) * (torch.rand(2 * m, generator=generator) < 0.1)
    return Problem("sparse", noisy(x @ A.T, 0.005), 0.02, A)


def scanner(name: str):
    return runpy.run_path(Path(__file__).parents[1] / "examples/scanners.py")[name]


def tomography(size: int) -> Problem:
    sinogram, angles = scanner("tomography")(size, views=40)
    return Problem("ct", sinogram, size**2 / 10_000, angles)


def resonance(size: int) -> Problem:
    samples, maps, _ = scanner("resonance")(size)
    return Problem("mri", samples, 3e-3, maps)


# name: (the problem, a small version on which the peers' settings are tuned)
PROBLEMS = {
    name: (partial(build, size), partial(build, small))
    for name, build, size, small in [
        ("ROF 128²", rof, 128, 128),
        ("ROF 512²", rof, 512, 128),
        ("ROF 2048²", rof, 2048, 128),
        ("32 colour 64² images", colour_batch, 32, 2),
        ("deconvolution 256², 19×19", deconvolution, 256, 64),
        ("TV-L1 256²", tv_l1, 256, 64),
        ("TGV 256²", tgv, 256, 64),
        ("4 labels 256²", labels, 256, 32),
        ("ROF 128³", volume, 128, 24),
        ("sparse 500×1000", sparse, 500, 500),
        ("CT 128², 40 views", tomography, 128, 128),
        ("MRI 256², 8 coils", resonance, 256, 64),
    ]
}
