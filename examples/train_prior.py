"""Trains the network of `regularizer="learned"` from scratch: as a denoiser, then unrolled.

`make prior` runs it on two cores, and installs the result.
"""

import os

import tasks
import torch
import training
from common import save_figure
from muon import Muon
from scenes import scene
from torch import Tensor, nn
from torchvision.utils import make_grid

from torchpd.models import LearnedPrior
from torchpd.models.learned.prior.splitting import FIRST, ROUNDS

STEPS = 22_000
# Then the tables of deblurring are tuned, with one step for so many.
STEPS_PER_TUNING = 55
# The share of the steps that train the denoiser alone, and that in which the rates fall to zero.
ALONE, FALLING = 0.4, 0.6
# Each with whether it is in colour. Later, every third step is an unrolled one.
DENOISING = [
    (tasks.white_noise, False),
    (tasks.camera_noise, True),
    (tasks.white_noise, False),
    (tasks.white_noise, True),
    (tasks.white_noise, False),
    (tasks.camera_noise, True),
    (tasks.white_noise, False),
    (tasks.white_noise, False),
    (tasks.camera_noise, False),
    (tasks.white_noise, False),
    (tasks.white_noise, True),
]
UNROLLED = [tasks.blur, tasks.samples, tasks.holes, tasks.blur, tasks.general]
UNROLLED += [tasks.samples, tasks.blur, tasks.burst, tasks.holes, tasks.blur, tasks.samples]
UNROLLED += [tasks.general, tasks.blur, tasks.samples, tasks.holes, tasks.burst]
# Where the training starts, rounded from a shorter one: for the first and the last round, the
# logarithms of the spread and of the penalty, each with its slopes in the noise and the severity.
SCHEDULES = {
    "blur": ((-0.5, 0.5, -0.5, -0.3, -0.9, -0.6), (-2.7, 0.8, -0.6, -1.5, -0.2, 0.2)),
    "burst": ((-1.7, 0.6, 0.6, -0.6, 0.0, 0.0), (-2.8, 0.9, 0.5, -0.8, 0.0, 0.0)),
    "holes": ((-1.2, 0.0, -0.2, 0.0, 0.0, 0.0), (-2.4, 0.0, -0.1, 0.0, 0.0, 0.0)),
    "samples": ((-0.7, 0.3, 0.9, 1.1, 0.2, 1.1), (-2.1, 0.2, 1.1, 0.0, 0.8, 1.1)),
    "general": ((0.8, 0.3, 0.0, -1.3, -0.1, 0.0), (-3.0, 0.9, 0.0, -1.1, 0.1, 0.0)),
}


class Trainee(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.prior = prior = LearnedPrior()
        # Each view of a crop would teach the same.
        prior._views = lambda known: range(1)
        for name, weight in prior.named_parameters():
            weight.normal_(0, (3 * weight.shape[-3:].numel()) ** -0.5)
            if "blocks" in name:
                weight[:, 1] = 0
        prior.unet.tail *= 0.3
        prior.unet.gains.normal_(0, 0.01)
        prior.codes.copy_(0.3 * torch.randn(prior.codes.shape[1:]).expand_as(prior.codes))
        prior.schedule.zero_()
        for task, ends in SCHEDULES.items():
            first, last = torch.tensor(ends).view(2, 2, 3).mT
            way = torch.linspace(0, 1, ROUNDS[task]).view(-1, 1, 1)
            prior.schedule[FIRST[task] :][: ROUNDS[task], :3] = first.lerp(last, way)
        prior.requires_grad_(True)

    def forward(self, batch: tasks.Batch) -> Tensor:
        """In dB. Its gradient is as a rule clipped, so that all tasks pull equally hard."""
        errors = (batch.restore(self.prior) - batch.truth).abs().square().mean((1, 2, 3))
        # DDP wants a gradient for every parameter in every step.
        return 10 * (errors / batch.floor + 1).log10().mean() + 0 * self.prior.schedule.sum()


def loss_of(trainee: nn.Module) -> Tensor:
    # All ranks take the same task, so that none waits for another.
    step = torch.initial_seed() // int(os.environ.get("WORLD_SIZE", 1))
    turn, phase = divmod(step, 3)
    if step >= ALONE * options.steps and phase == 2:
        return trainee(UNROLLED[turn % len(UNROLLED)](crops, turn % 3 == 0))
    task, is_colour = DENOISING[step % len(DENOISING)]
    return trainee(task(crops, is_colour))


def loss_of_exact_blur(trainee: nn.Module) -> Tensor:
    return trainee(tasks.blur(crops, torch.initial_seed() % 3 == 0, is_exact=True))


def share_of_rate(step: int) -> float:
    return min((step + 1) / 50, 1, (1 - step / options.steps) / FALLING)


options = training.options(__doc__, STEPS)
# The tasks draw their data on the CPU.
options.device = "cpu"
torch.set_flush_denormal(not options.quick)
crops = tasks.Crops(
    torch.stack(training.pool(scene, *((2, 72) if options.quick else (1000, 192)), options.out))
)
model = Trainee()
prior, unet = model.prior, model.prior.unet
optimisers = [
    Muon([*unet.blocks, *unet.stairs], lr=0.012, decay=0.03),
    torch.optim.Adam(
        [
            {"params": [unet.head, unet.tail], "lr": 1.5e-3},
            {"params": [unet.gains], "lr": 2e-4},
            {"params": [prior.codes, prior.schedule], "lr": 6e-3},
        ]
    ),
]
losses = training.train("prior", model, loss_of, options, optimisers, share_of_rate)

# Faults make the CNN robust, but they would leave the tables too wary of a kernel that is right.
unet.requires_grad_(False)
os.environ["WORLD_SIZE"], options.steps = "1", -(-options.steps // STEPS_PER_TUNING)
tables = [{"params": [prior.schedule], "lr": 0.015}, {"params": [prior.codes], "lr": 0.005}]
with torch.enable_grad():
    training.train("prior_tables", model, loss_of_exact_blur, options, [torch.optim.Adam(tables)])

torch.save(
    {name: x.half() for name, x in prior.state_dict().items()}, options.out / "prior_weights.pt"
)
panels = {"scenes": make_grid(crops.scenes[:16].float(), 4)[None], "loss": losses}
save_figure(options.out / "prior.jpg", panels)
