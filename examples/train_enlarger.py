"""Trains the network that enlarges one frame, from scratch, on drawn scenes.

`make enlarger` runs it on two cores, and installs the result.
"""

import functools
import math

import shrinking
import torch
import training
from chance import pick
from common import save_figure
from muon import Muon
from torch import Tensor, nn
from torchvision.utils import make_grid

from torchpd.models.estimation.noise import measure_noise
from torchpd.models.learned.enlarger import LearnedEnlarger
from torchpd.models.learned.parts import opponent

STEPS, SCENES, SIZE = 16_000, 1500, 192
# It then learns to doubt the noise that it is told: in this share of the steps more, from this
# share of the rates.
TUNING, TUNING_RATE = 0.17, 0.3
# A soft, clean picture looks like a JPEG to the estimate, which then finds up to so much noise.
FEIGNED = 0.014
# Each rank takes so many crops in a step, with this side in the small picture.
CROPS, SIDE = 8, 32
# The share of the steps in which the rates fall to zero.
FALLING = 0.7
# The eye sees errors in the colour differences less. Errors count down to the floor.
PLANES, FLOOR = torch.tensor([1, 0.5, 0.5]) / 3, 3e-5


def untrained() -> LearnedEnlarger:
    network = LearnedEnlarger()
    for weight in network.parameters():
        weight.normal_(0, weight.shape[-3:].numel() ** -0.5)
    for last in (*(pair[1] for pair in network.blocks), *network.tails):
        last.zero_()
    return network.requires_grad_(True)


def loss_of(network: nn.Module, feigned: float = 0) -> Tensor:
    """In dB. It is told the estimated noise as a model tells it, or the true one as a user does."""
    scale = pick([2, 2, 2, 3, 4, 4])
    examples = (shrinking.example(pool, scale, SIDE) for _ in range(CROPS))
    f, clean, truth = map(torch.stack, zip(*examples, strict=True))
    true = (f - clean).std((1, 2, 3))
    noise = measure_noise(f).strength.where(torch.rand(CROPS) < 0.6, true)
    if feigned:
        noise = noise.hypot(feigned * torch.rand(CROPS) * (torch.rand(CROPS) < 0.5))
    errors = opponent(network(f, scale, noise) - truth).square().mean((2, 3)) @ PLANES
    return 10 * (errors + FLOOR).log10().mean()


def optimisers(share: float = 1) -> list[torch.optim.Optimizer]:
    ends = [{"params": [model.head], "lr": 3e-3 * share}, {"params": model.tails}]
    blocks = Muon(model.blocks, lr=0.006 * share, decay=0.03, momentum=0.95)
    return [blocks, torch.optim.Adam(ends, 3e-4 * share)]


def share_of_rate(step: int) -> float:
    return min((step + 1) / 50, 1, (1 - step / options.steps) / FALLING)


options = training.options(__doc__, STEPS)
# The examples are drawn on the CPU.
options.device = "cpu"
torch.set_flush_denormal(not options.quick)
pool = training.pool(shrinking.scene, 2 if options.quick else SCENES, SIZE, options.out)
model = untrained()
losses = training.train(
    "enlarger", model, loss_of, options, optimisers(), share_of_rate, goes_on=True
)
options.steps = math.ceil(TUNING * options.steps)
with torch.enable_grad():
    doubting = functools.partial(loss_of, feigned=FEIGNED)
    training.train(
        "enlarger_tuning", model, doubting, options, optimisers(TUNING_RATE), share_of_rate
    )

weights = {name: x.half() for name, x in model.state_dict().items()}
torch.save(weights, options.out / "enlarger_weights.pt")
panels = {"scenes": make_grid([x.float() for x in pool[:16]], 4)[None], "loss": losses}
save_figure(options.out / "enlarger.jpg", panels)
