"""USRNet (Zhang et al., 2020) enlarges twice, with another blur and noise in each sample.

A hypernetwork turns the noise into the penalty of each round, and into the denoiser's strength.
"""

import cameras
import torch
import training
from common import psnr, save_figure
from torch import Tensor, nn

from torchpd import HalfQuadraticSolver, Operator, PrimalDualSolver, Variable
from torchpd.operators import Blur, Downsample
from torchpd.terms import TV, Prior, SquaredL2

ROUNDS, u = 4, Variable("u")


class USRNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hypernetwork = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, ROUNDS + 1))
        self.cnn, self.data_solver = training.Denoiser(), PrimalDualSolver(5, None)

    def forward(self, f: Tensor, kernels: Tensor, noise: Tensor) -> Tensor:
        weight, *penalties = self.hypernetwork((100 * noise).log()[:, None]).T.exp()
        solver = HalfQuadraticSolver(noise * torch.stack(penalties), self.data_solver)
        energy = SquaredL2(camera(kernels) @ u - f) + Prior(u, self.cnn, weight * noise**2)
        return solver(energy, enlarged(f))


def camera(kernels: Tensor) -> Operator:
    return Downsample(2) @ Blur(kernels)


def enlarged(f: Tensor) -> Tensor:
    return nn.functional.interpolate(f, scale_factor=2, mode="bicubic")


def photographed(clean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The small pictures, their kernels, and the deviations of their noise."""
    kernels = torch.stack([cameras.centred(cameras.kernel(7), 9) for _ in clean])[:, None].to(clean)
    noise, f = 0.005 + 0.035 * torch.rand(len(clean)).to(clean), camera(kernels)(clean)
    return f + noise.view(-1, 1, 1, 1) * torch.randn_like(f), kernels, noise


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(4, 40)
    return training.log_error(network(*photographed(clean)), clean)


options = training.options(__doc__, steps=1000)
crops, model = training.Crops(options), USRNet()
losses = training.train("usrnet", model, loss_of, options, rate=3e-3)

clean = crops.validation.repeat(1 if options.quick or options.data else 6, 1, 1, 1)
f, kernels, noise = photographed(clean)
data, solver = SquaredL2(camera(kernels) @ u - f), PrimalDualSolver(tol="picture")
by_tv = (solver(data + TV(u, w * noise**1.5), enlarged(f)) for w in (0.1, 0.2, 0.4, 0.8))
results = {
    "bicubic": enlarged(f),
    "TV": max(by_tv, key=lambda x: psnr(x, clean)),
    "USRNet": model(f, kernels, noise),
}
print("validation:", ", ".join(f"{name} {psnr(x, clean):.2f} dB" for name, x in results.items()))
save_figure(options.out / "usrnet.jpg", {**results, "loss": losses})
