"""An unrolled network deblurs, with a CNN and a penalty for each round, and a loss on each iterate.

So it may be stopped after any round, and each further one improves the picture.
"""

import torch
import training
from common import psnr, save_figure, shake
from torch import Tensor, nn

from torchpd import HalfQuadraticSolver, PrimalDualSolver, Variable
from torchpd.operators import Blur
from torchpd.terms import TV, Prior, SquaredL2

ROUNDS, NOISE, u = 4, 0.02, Variable("u")


class Unrolled(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.denoisers = nn.ModuleList(training.Denoiser() for _ in range(ROUNDS))
        self.log_penalties = nn.Parameter(torch.linspace(0.02, 0.2, ROUNDS).log())
        self.data_solver = PrimalDualSolver(4, None)

    def forward(self, f: Tensor) -> list[Tensor]:
        solver = HalfQuadraticSolver(self.log_penalties.exp(), self.data_solver)
        energy = SquaredL2(blur @ u - f) + Prior(u, self.denoisers, NOISE**2)
        return list(solver.iterates(energy, f))


def blurred(clean: Tensor) -> Tensor:
    return blur(clean) + NOISE * torch.randn_like(clean)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(4, 40)
    errors = torch.stack([training.log_error(x, clean) for x in network(blurred(clean))])
    shares = 2.0 ** torch.arange(ROUNDS).to(errors)
    return errors @ shares / shares.sum()


options = training.options(__doc__, steps=1200)
crops, blur = training.Crops(options), Blur(shake(9).to(options.device))
model = Unrolled()
losses = training.train("iterates", model, loss_of, options, rate=3e-3)

clean = crops.validation
f = blurred(clean)
solver, iterates = PrimalDualSolver(tol="picture"), model(f)
by_tv = (solver(SquaredL2(blur @ u - f) + TV(u, w), f) for w in (2e-3, 3e-3, 4e-3))
results = {"blurred": f, "TV": max(by_tv, key=lambda x: psnr(x, clean))}
results |= {f"iterate {k}": x for k, x in enumerate(iterates, 1)}
print("validation:", ", ".join(f"{name} {psnr(x, clean):.2f} dB" for name, x in results.items()))
save_figure(options.out / "iterates.jpg", {**results, "loss": losses}, columns=4)
