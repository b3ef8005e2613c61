"""Trains the weights of `LearnedRegularizer` from scratch, end to end through its solves.

Each step takes one of four tasks. `make regularizer` runs it on two cores, and installs the result.
"""

import math
import os

import cameras
import scenes
import torch
import torch.nn.functional as F
import training
from chance import blurred, log_uniform, pick, uniform
from common import save_figure
from torch import Tensor, nn
from torchvision.transforms import v2
from torchvision.utils import make_grid

from torchpd import Variable
from torchpd.models import LearnedRegularizer, gaussian_kernel
from torchpd.models.estimation.noise import measure_noise
from torchpd.models.images.inputs import as_image
from torchpd.models.learned.conditions import holes_of
from torchpd.models.learned.regularizer import frame, situations
from torchpd.operators import Blur, Downsample
from torchpd.terms import Equal, SquaredL2

u = Variable("u")


def crops(count: int, size: int, is_colour: bool) -> tuple[Tensor, Tensor]:
    """With the contrasts of the scenes that they come from. Colour costs three times as much."""
    crop = v2.Compose([v2.RandomCrop(size), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    chosen = [pick(images) for _ in range(max(count // 3, 1) if is_colour else count)]
    chosen = [x[torch.randperm(3)] if is_colour else x.mean(0, keepdim=True) for x in chosen]
    contrast = torch.stack([x.std() for x in chosen]).clamp(min=0.08)
    return torch.stack([crop(x) for x in chosen]).to(device), contrast.to(device)


def draws(like: Tensor, draw) -> Tensor:
    return torch.tensor([draw() for _ in like]).to(like)


def with_noise(clean: Tensor, sigma: Tensor) -> Tensor:
    return clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean)


def white_noise(is_colour: bool) -> tuple:
    clean, contrast = crops(4, 36, is_colour)
    sigma = draws(clean, lambda: pick([log_uniform(0.01, 0.25), uniform(0.05, 0.21)]))
    f, situation = with_noise(clean, sigma), situations.noisy(sigma, contrast, 1 + 0 * sigma)
    return SquaredL2(u - f), f, situation, clean, 0.1 * sigma**2


def camera_noise(is_colour: bool) -> tuple:
    """Demosaicing and compression correlate the brightness a little, and the colours more."""
    clean, contrast = crops(4, 36, is_colour)
    shape, width = (len(clean), 3, 96, 96), uniform(0.45, 1)
    noise = sum(
        gain * (x := blurred(torch.randn(shape)[:, :channels], sigma)) / x.std()
        for gain, channels, sigma in (
            (1, 1, width),
            (uniform(0.2, 1), 3, width * uniform(1, 3)),
            (uniform(0.05, 0.2), 3, 0.1),
        )
    )
    noise = noise[:, : clean.shape[1]].to(device) * log_uniform(0.003, 0.025)
    found = measure_noise(0.5 + noise)
    f = clean + noise[..., :36, :36]
    situation = situations.noisy(found.strength * uniform(0.7, 1.1), contrast, found.correlation)
    return SquaredL2(u - f), f, situation, clean, 0.1 * found.sigma**2


def blur(is_colour: bool) -> tuple:
    kernel = cameras.kernel(pick([9, 13, 17])).to(device)
    margin, operator = len(kernel) // 2, Blur(kernel, "valid")
    scene, contrast = crops(2, 34 + 2 * margin, is_colour)
    sigma = draws(scene, lambda: pick([log_uniform(0.0005, 0.05), log_uniform(0.005, 0.02)]))
    f, situation = (
        with_noise(operator(scene), sigma),
        situations.blurred(sigma, contrast, kernel.norm()),
    )
    inside = scene[..., margin + 3 : -margin - 3, margin + 3 : -margin - 3]
    return (
        SquaredL2(operator @ u - f),
        F.pad(f, (margin,) * 4, "replicate"),
        situation,
        inside,
        0.01 * sigma + 3e-5,
    )


def holes(is_colour: bool) -> tuple:
    clean, contrast = crops(2, 40, is_colour)
    field = blurred(torch.randn(len(clean), 1, 40, 40), uniform(2.5, 5))
    strokes = (field / field.std()).abs() > uniform(0.15, 0.45)
    scattered = torch.rand(field.shape) < pick([uniform(0.1, 0.3), uniform(0.1, 0.7)])
    known = pick([strokes, scattered]).to(device)
    start, missing = as_image(clean, "clean", known=known).pixels, holes_of(known, clean)
    return (
        Equal(u, start, known),
        start,
        situations.holed(missing, contrast, missing.mean((1, 2, 3))),
        clean,
        3e-4 * (~known).float().mean() + 1e-5,
    )


def samples(is_colour: bool) -> tuple:
    scale = pick([2, 2, 2, 3, 4, 4])
    clean, contrast = crops(2 if scale > 2 else 3, 48 if scale > 2 else 36, is_colour)
    camera = Downsample(scale)
    if uniform(0, 1) < 0.15:
        camera = camera @ Blur(gaussian_kernel(uniform(0.2, 0.5) * scale).to(clean))
    sigma = draws(clean, lambda: pick([0, 0, log_uniform(0.003, 0.08)]))
    f = with_noise(camera(clean), sigma)
    start = F.interpolate(f, scale_factor=scale, mode="bicubic")
    situation = situations.sampled(sigma, contrast, scale + 0 * sigma)
    return (
        SquaredL2(camera @ u - f, scale**2),
        start,
        situation,
        clean,
        1e-4 * scale + 0.1 * sigma**2,
    )


ROUND = (white_noise, blur, samples, camera_noise, holes, white_noise, samples, blur, holes)


class Restorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.regularizer = LearnedRegularizer(learnable=True)
        network = self.regularizer.network.requires_grad_(False)
        for parameter in network.parameters():
            parameter.zero_()
        # The lowest cosines come twice, to turn into more directions.
        network.mixture[:24] = torch.eye(24)
        network.mixture[24:] = torch.eye(24)[[0, 4, 1, 9, 5, 6, 10, 2]]
        network.mixture += 0.1 * torch.randn_like(network.mixture)
        network.inward.normal_(0.02, 0.2)
        network.hidden.normal_(0, 0.03)
        network.outward.normal_(-0.02, 0.03)
        network.requires_grad_(True)

    def forward(self, data, start: Tensor, situation, effort: float) -> Tensor:
        return self.regularizer.solve(data, {"u": start}, situation, effort=effort)["u"]


def loss_of(network: nn.Module) -> Tensor:
    # All ranks take the same task, so that none waits for another.
    step = torch.initial_seed() // int(os.environ.get("WORLD_SIZE", 1))
    # A count that varies keeps the network from relying on an unfinished solve.
    effort = 1 + 0.3 * math.sin(step)
    task = white_noise if step < options.steps // 10 else ROUND[step % len(ROUND)]
    is_colour = step % 5 == 0 or (task is camera_noise and step % 5 > 1)
    data, start, situation, truth, floor = task(is_colour)
    found = v2.functional.center_crop(network(data, start, situation, effort), truth.shape[2:])
    # The floor keeps flat crops, whose errors hardly show in an image, from counting most.
    return ((found - truth).square().mean((1, 2, 3)) + floor).log10().mean()


options = training.options(__doc__, steps=5000)
device = options.device
images = [
    x.float()
    for x in training.pool(scenes.scene, *((3, 64) if options.quick else (120, 160)), options.out)
]
model = Restorer()
losses = training.train("regularizer", model, loss_of, options, rate=8e-3)

network = model.regularizer.network.cpu()
torch.save(network.state_dict(), options.out / "weights.pt")
taps = frame.tight_taps(network.mixture).view(-1, 1, frame.SIZE, frame.SIZE)
panels = {"scenes": make_grid(images[:9], 3)[None], "filters": make_grid(taps, 6, 1, True)[None]}
save_figure(options.out / "regularizer.jpg", {**panels, "loss": losses})
