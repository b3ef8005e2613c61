"""MoDL (Aggarwal et al., 2019) for MRI from eight coils and a quarter of k-space, beside wavelets.

One small CNN cleans the image, and conjugate gradients bring it back to the data, five times over.
"""

import math

import scanners
import torch
import training
from common import psnr, save_figure
from torch import Tensor, nn

from torchpd import ForwardBackwardSolver, PrimalDualSolver, Variable
from torchpd.operators import Fourier, Multiply, Wavelet
from torchpd.terms import L1, SquaredL2

ROUNDS, NOISE, u = 5, 0.01, Variable("u")


class MoDL(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cnn = nn.Sequential(
            *training.small_cnn(2, 32, 32), nn.ReLU(), nn.Conv2d(32, 2, 3, padding=1)
        )
        self.cnn[-1].weight.data *= 0.1
        self.log_penalty = nn.Parameter(torch.tensor(math.log(0.05)))
        self.solver = PrimalDualSolver(6, None, "conjugate")

    def forward(self, samples: Tensor) -> Tensor:
        x = scanners.zero_filling(samples, maps)
        for _ in range(ROUNDS):
            z = x + torch.complex(*self.cnn(torch.cat([x.real, x.imag], 1)).chunk(2, 1))
            x = self.solver(
                SquaredL2(A @ u - samples) + SquaredL2(u - z, self.log_penalty.exp()), z
            )
        return x


def scanned(magnitude: Tensor) -> tuple[Tensor, Tensor]:
    """The samples, and the image with a smooth phase."""
    coarse = torch.randn(len(magnitude), 1, 3, 3, device=magnitude.device)
    image = magnitude * torch.exp(1j * nn.functional.interpolate(coarse, SIZE, mode="bicubic"))
    samples = A(image)
    return samples + mask * NOISE * torch.randn_like(samples), image


def loss_of(network: nn.Module) -> Tensor:
    samples, image = scanned(crops(3, SIZE))
    return training.log_error(*map(torch.view_as_real, (network(samples), image)))


options = training.options(__doc__, steps=500)
SIZE, crops = 32 if options.quick else 64, training.Crops(options)
_, maps, mask = (x.to(options.device) for x in scanners.resonance(SIZE))
A, model = Multiply(mask) @ Fourier() @ Multiply(maps), MoDL()
losses = training.train("modl", model, loss_of, options, rate=3e-3)

tiles = crops.validation.unfold(2, SIZE, SIZE).unfold(3, SIZE, SIZE).reshape(-1, 1, SIZE, SIZE)
truth = torch.cat([scanners.phantom(SIZE).to(tiles), tiles[:16]])
samples = scanned(truth)[0]
start, data = scanners.zero_filling(samples, maps), SquaredL2(A @ u - samples)
sparse = (
    ForwardBackwardSolver()(data + L1(Wavelet("db2", 3) @ u, w), start).abs()
    for w in (1e-3, 3e-3, 1e-2)
)
results = {
    "zero filling": start.abs(),
    "wavelets": max(sparse, key=lambda x: psnr(x, truth)),
    "MoDL": model(samples).abs(),
}
print("validation:", ", ".join(f"{name} {psnr(x, truth):.2f} dB" for name, x in results.items()))
save_figure(options.out / "modl.jpg", {**results, "loss": losses})
