"""A small CNN gives costs, and a simplex-and-TV layer turns them into regions."""

import torch
import torch.nn.functional as F
import training
from common import save_figure
from torch import Tensor, nn

from torchpd import PrimalDualSolver, Variable
from torchpd.models import Segment, costs_from_means
from torchpd.terms import TV, Linear, Simplex, SquaredL2

LABELS = 3


class Segmenter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.costs = training.small_cnn(3, LABELS, width=8)
        self.log_weight = nn.Parameter(torch.tensor(-1.5))
        self.solver = PrimalDualSolver(max_iter=20, tol=None)

    def forward(self, image: Tensor) -> Tensor:
        u, costs = Variable("u"), self.costs(image)
        # Without the parabola the labels would be piecewise constant in the costs: no gradient.
        energy = Linear(u, costs) + Simplex(u) + TV(u, self.log_weight.exp()) + SquaredL2(u)
        return self.solver(energy, torch.full_like(costs, 1 / LABELS))


def scenes(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Random regions of three faint colours under heavy noise, and their labels."""
    fields = torch.randn(count, LABELS, size // 16, size // 16)
    labels = F.one_hot(F.interpolate(fields, size, mode="bicubic").argmax(1), LABELS)
    labels = labels.permute(0, 3, 1, 2).float().to(options.device)
    return 0.3 * labels + torch.randn_like(labels), labels


def loss_of(network: nn.Module) -> Tensor:
    image, labels = scenes(8, 48)
    return F.mse_loss(network(image), labels)


options = training.options(__doc__, steps=300)
model = Segmenter()
losses = training.train("segmentation", model, loss_of, options, rate=1e-2)

image, labels = scenes(8, 96)
alone, layered = model.costs(image).argmin(1), model(image).argmax(1)
plain = Segment()(costs_from_means(image, 0.3 * torch.eye(LABELS))).argmax(1)
right = [(found == labels.argmax(1)).float().mean() for found in (plain, alone, layered)]
print("right pixels: Segment {:.1%}, the costs alone {:.1%}, with the layer {:.1%}".format(*right))
panels = {"image": 0.5 + image / 4, "costs alone": alone[0], "with the layer": layered[0]}
save_figure(
    options.out / "segmentation.jpg", {**panels, "truth": labels[0].argmax(0), "loss": losses}
)
