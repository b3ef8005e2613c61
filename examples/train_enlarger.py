"""Trains the network that enlarges one frame, from scratch, on drawn scenes.

`make enlarger` runs it on two cores, and installs the result.
"""

import os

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

STEPS, SCENES, SIZE = 23_000, 4000, 192
# A soft, clean picture looks like a JPEG to the estimate, which then finds up to so much noise.
FEIGNED = 0.014
# A step takes so many crops, with this side in the small picture.
CROPS, SIDE = 32, 32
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


def batch() -> tuple[Tensor, Tensor, Tensor]:
    """Small pictures, their noise and their truths.

    The noise is the estimate, as a model tells it, or the true one, as a user does.
    """
    scale, crops = pick([2, 2, 2, 3, 4, 4]), max(CROPS // ranks, 1)
    examples = (shrinking.example(pool, scale, SIDE) for _ in range(crops))
    f, clean, truth = map(torch.stack, zip(*examples, strict=True))
    true = (f - clean).std((1, 2, 3))
    noise = measure_noise(f).strength.where(torch.rand(crops) < 0.6, true)
    return f, noise.hypot(FEIGNED * torch.rand(crops) * (torch.rand(crops) < 0.5)), truth


def loss_of(network: nn.Module, *given: Tensor) -> Tensor:
    """In dB."""
    f, noise, truth = (x.to(options.device) for x in given)
    errors = opponent(network(f, truth.shape[-1] // SIDE, noise) - truth).square().mean((2, 3))
    return 10 * (errors @ PLANES.to(errors) + FLOOR).log10().mean()


def optimisers() -> list[torch.optim.Optimizer]:
    ends = [{"params": [model.head], "lr": 3e-3}, {"params": model.tails}]
    return [Muon(model.blocks, lr=0.007, decay=0.03, momentum=0.95), torch.optim.Adam(ends, 3e-4)]


def share_of_rate(step: int) -> float:
    return min((step + 1) / 50, 1, (1 - step / options.steps) / FALLING)


options, ranks = training.options(__doc__, STEPS), int(os.environ.get("WORLD_SIZE", 1))
torch.set_flush_denormal(not options.quick)
if options.device != "cpu":
    # The network refuses TF32 in any case, but by a slower way.
    torch.backends.cudnn.conv.fp32_precision = "ieee"
pool = training.pool(shrinking.scene, 2 if options.quick else SCENES // ranks, SIZE, options.out)
model = untrained()
losses = training.train("enlarger", model, loss_of, options, optimisers(), share_of_rate, batch)

weights = {name: x.half().cpu() for name, x in model.state_dict().items()}
torch.save(weights, options.out / "enlarger_weights.pt")
panels = {"scenes": make_grid([x.float() for x in pool[:16]], 4)[None], "loss": losses}
save_figure(options.out / "enlarger.jpg", panels)
