"""An unrolled network learns its filters, weights and steps.

It solves twice with a learned filter bank. The second solve lowers the weights wherever the
first found structure, as reweighted L1 does.
"""

import torch
import training
from common import psnr, save_figure
from torch import Tensor, nn
from torchvision.utils import make_grid

from torchpd import LearnedSteps, PrimalDualSolver, Variable
from torchpd.models import Denoise, FilterBank
from torchpd.terms import SquaredL2

SIGMA, FILTERS, ITERATIONS = 25 / 255, 24, 4


class Unrolled(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.banks = nn.ModuleList(FilterBank(FILTERS, size=5) for _ in range(2))
        self.solvers = nn.ModuleList(
            PrimalDualSolver(ITERATIONS, None, LearnedSteps(ITERATIONS, terms=2)) for _ in range(2)
        )
        # How much each filter's response lowers each filter's weight.
        self.mixing = nn.Conv2d(FILTERS, FILTERS, 1)
        self.mixing.weight.data = torch.eye(FILTERS)[..., None, None] + 0.05
        nn.init.constant_(self.mixing.bias, -1.0)

    def forward(self, f: Tensor) -> Tensor:
        u, f = Variable("u"), nn.functional.pad(f, (4, 4, 4, 4), "reflect")
        first = self.solvers[0](SquaredL2(u - f) + self.banks[0](u), f)
        structure = self.banks[1].operator()(first).abs() / SIGMA
        weights = 3 * torch.sigmoid(-self.mixing(structure))
        return self.solvers[1](SquaredL2(u - f) + weights * self.banks[1](u), first)[
            ..., 4:-4, 4:-4
        ]


def with_noise(clean: Tensor) -> Tensor:
    return clean + SIGMA * torch.randn_like(clean)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(6, 44)
    return training.log_error(network(with_noise(clean)), clean)


options = training.options(__doc__, steps=600)
crops, model = training.Crops(options), Unrolled()
losses = training.train("filters", model, loss_of, options, rate=1e-2)

clean = crops.validation
noisy = with_noise(clean)
denoised = model(noisy)
print(
    f"validation: TV {psnr(Denoise()(noisy), clean):.2f} dB, learned {psnr(denoised, clean):.2f} dB"
)
if options.data:
    set12 = [x.to(options.device) for x in training.folder(options.data / "set12")]
    print(f"Set12: {sum(psnr(model(with_noise(x)), x) for x in set12) / len(set12):.2f} dB")
filters = make_grid(model.banks[1].operator().weight, 5, 1, normalize=True)[None]
panels = {"noisy": noisy, "denoised": denoised, "filters": filters, "loss": losses}
save_figure(options.out / "filters.jpg", panels)
