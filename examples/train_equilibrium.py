"""A deep equilibrium denoises: its answer is a stationary point of an energy that holds a CNN.

The gradient is implicit, so the memory does not grow with the iterations (Gilton et al., 2021).
"""

import torch
import training
from common import psnr, save_figure
from torch import Tensor, nn

from torchpd import ForwardBackwardSolver, PrimalDualSolver, Variable
from torchpd.operators import Gradient
from torchpd.terms import TV, Smooth, SquaredL2

NOISE, u = 0.1, Variable("u")


class Equilibrium(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cnn = nn.Sequential(nn.Conv2d(2, 16, 3, padding=1), nn.SiLU(), nn.Conv2d(16, 8, 1))
        self.log_weight = nn.Parameter(torch.tensor(-0.5))
        self.solver = ForwardBackwardSolver(300, tol=1e-2, gradient="implicit")

    def roughness(self, slopes: Tensor) -> Tensor:
        slopes = slopes.flatten(1, 2) / NOISE
        features = torch.cat([slopes / 2, self.cnn(slopes)], 1)
        return (4 * features.square().sum(1)).log1p()

    def forward(self, f: Tensor) -> Tensor:
        learned = Smooth(Gradient() @ u, self.roughness, NOISE**2 * self.log_weight.exp())
        return self.solver(SquaredL2(u - f) + learned, f)


def noisy(clean: Tensor) -> Tensor:
    return clean + NOISE * torch.randn_like(clean)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(4, 32)
    return training.log_error(network(noisy(clean)), clean)


options = training.options(__doc__, steps=300)
crops, model = training.Crops(options), Equilibrium()
losses = training.train("equilibrium", model, loss_of, options, rate=3e-2)

clean = crops.validation
f = noisy(clean)
by_tv = (PrimalDualSolver()(SquaredL2(u - f) + TV(u, w), f) for w in (0.06, 0.07, 0.08, 0.09))
results = {"noisy": f, "TV": max(by_tv, key=lambda x: psnr(x, clean)), "equilibrium": model(f)}
print("validation:", ", ".join(f"{name} {psnr(x, clean):.2f} dB" for name, x in results.items()))
save_figure(options.out / "equilibrium.jpg", {**results, "loss": losses})
