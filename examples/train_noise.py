"""Trains the network that estimates the noise, from scratch, on drawn scenes and faults.

`make noise` runs it on two cores and installs the result. `make rules` should follow.
"""

import functools
import math

import faults
import numpy as np
import subjects
import torch
import torch.nn.functional as F
import training
from chance import happens, log_uniform, pick, uniform
from common import save_figure
from tasks import mask
from torch import Tensor, nn
from torchvision.utils import make_grid

from torchpd.models.estimation import noise_network as network
from torchpd.models.estimation.noise_network import BANDS, SIDE, VOTES, WIDTH, Patches
from torchpd.models.images.inputs import as_image
from torchpd.models.learned.filter_bank import cosines

STEPS, SIZE = 30_000, 160
# For the deviation, the fine and the middle band, the part that is surely noise, and the most that
# deblurring should expect: the share of the truths that should lie below the estimate. Too much
# smoothing destroys, and too little only leaves some noise.
QUANTILES = torch.tensor([0.33, 0.45, 0.45, 0.08, 0.85])
# As a share of the scene's contrast, less noise than this is as good as none.
NEGLIGIBLE = 0.003
# The share of the steps in which the rates fall to zero.
FALLING = 0.7


@functools.cache
def basis(are_lines: bool) -> tuple[Tensor, Tensor]:
    """A patch's cosines as columns, and their frequencies `(axes, N)`, with one as the highest."""
    side = SIDE**2 if are_lines else SIDE
    waves, frequencies = cosines(side, torch.empty(())), torch.arange(side) / side
    if are_lines:
        return waves.T, frequencies[None]
    return torch.kron(waves, waves).T, torch.cartesian_prod(frequencies, frequencies).T


class Trainee(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        (squares, frequencies), pooled = basis(False), VOTES * (WIDTH + BANDS)
        # Each band starts around one of the cosines.
        centres = frequencies[:, torch.randperm(SIDE**2)[:BANDS]]
        distances = torch.cdist(frequencies.T, centres.T) / (0.08 + 0.15 * centres.norm(dim=0))
        lines = basis(True)[0][:, frequencies.norm(dim=0).argsort().argsort()]
        weights = {"squares": squares, "lines": lines, "bands": -(distances**2).clamp(max=14)}
        for name, sizes in {
            "first": (network.FEATURES, WIDTH),
            "second": (WIDTH, WIDTH),
            "early_votes": (WIDTH, VOTES),
            "context": (VOTES * WIDTH, WIDTH),
            "channel": (WIDTH, WIDTH),
            "third": (WIDTH, WIDTH),
            "fourth": (WIDTH, WIDTH),
            "late_votes": (WIDTH, VOTES),
            "hidden": (pooled, 2 * WIDTH),
            "direct": (pooled, network.ANSWERS),
            "whole": (2 * WIDTH, network.ANSWERS),
            "local": (WIDTH + BANDS, network.LOCAL_ANSWERS),
        }.items():
            layer = nn.Linear(*sizes)
            weights |= {name: layer.weight, f"{name}_bias": layer.bias}
        self.weights = nn.ParameterDict({k: x.detach().contiguous() for k, x in weights.items()})

    def forward(self, batches: list[tuple]) -> Tensor:
        # DDP wants a gradient for every parameter in every step.
        idle = 0 * (self.weights["lines"].sum() + self.weights["squares"].sum())
        return sum(self.loss(*batch) for batch in batches) / len(batches) + idle

    def loss(self, patches: Patches, blur: Tensor, errors: Tensor, floor: Tensor, is_jpeg: Tensor):
        found = network.judged(patches, blur, self.weights)
        whole, local = truths(patches, errors, found.weights.detach(), is_jpeg)

        def misses(logarithms: Tensor, true: Tensor) -> Tensor:
            unit, least = (x.view(-1, *[1] * (true.ndim - 1)) for x in (found.unit, floor))
            return ((unit * logarithms.clamp(max=8).exp()).hypot(least) / true.hypot(least)).log()

        missed = misses(found.whole, whole)
        pinball = torch.maximum((1 - QUANTILES) * missed, -QUANTILES * missed).sum(1).mean()
        doubt = found.doubt.clamp(-3, 1)
        laplace = misses(found.local, local).abs() / doubt.exp() + doubt
        shares = F.normalize(found.weights.detach().flatten(1), 1)
        return pinball + 0.03 * (shares * laplace.flatten(1)).sum(1).mean()


def truths(patches: Patches, errors: Tensor, weights: Tensor, is_jpeg: Tensor) -> tuple:
    """What the network should say of the whole and of each patch."""
    waves, frequencies = basis(patches.are_lines)
    radius, least = frequencies.norm(dim=0), frequencies.amin(0)
    is_fine = (least > 0.3) & (radius > (0.6 if patches.are_lines else 0.72))
    bands = torch.stack([radius >= 0, is_fine, (radius > 0.26) & (radius < 0.47), radius > 0.26], 1)
    bands, shares = F.normalize(bands.float(), 1, 0), F.normalize(weights.flatten(1), 1)[:, None]
    noise, values = (x.flatten(1, 3) @ waves for x in (errors, patches.values))
    total, fine, middle, high = (shares @ (noise.square() @ bands))[:, 0].unbind(1)
    # JPEG's error is partly detail that is gone. Smoothing removes only what is in the picture.
    present = (shares @ ((noise * values) @ bands))[:, 0, 3] / (high + 1e-20)
    sure = middle * present.clamp(0, 1).where(is_jpeg, 1)
    local = errors.flatten(2, 3).square().mean(3).sqrt()
    return torch.stack([total, fine, middle, sure, middle], 1).sqrt(), local


def example(scenes: list[Tensor], size: int, channels: int, task: str) -> tuple:
    """A recording with its error, and with what real files have besides noise."""
    scene = pick(scenes)
    found = faults.situation(
        scene, task, size, channels, pick([2, 3, 4][: SIZE // size - 1] or [2])
    )
    f, clean, known = found.recording.f, found.clean, torch.ones_like(found.clean, dtype=torch.bool)
    error, floor = f - clean, NEGLIGIBLE * clean.std().hypot((f - clean).std()) + 1e-5
    if happens(0.04):
        # Outliers are for the fidelity to find.
        is_hit = torch.rand_like(f) < (share := log_uniform(1e-4, 0.2))
        f = f.where(
            ~is_hit, pick([torch.rand_like(f), torch.rand_like(f).round(), 0 * f + 1e-1 / share])
        )
    if happens(0.04):
        is_inside = torch.arange(f.shape[-1]) > uniform(0.1, 0.7) * f.shape[-1]
        f, error = f.where(is_inside, pick([f.min(), f.max()])), error * is_inside
    if f.ndim == 3 and happens(0.04):
        known = mask(size).expand_as(f)
        f = as_image(f, "f", known=known).pixels[0]
    kernel = None if found.kernel is None or happens(0.15) else found.kernel[None, None]
    return (
        f,
        known,
        error,
        network.blur_features(kernel, f)[0],
        floor,
        bool(found.recording.quality),
    )


def batch(scenes: list[Tensor], channels: int) -> tuple:
    """Of one shape. Small pictures are quick, and large ones teach it to be exact."""
    size = min(pick([16, 32, 32, 48, 48, 64, 64, 64, 80, 80, 96, 128]), scenes[0].shape[-1] - 24)
    is_picture, has_blur = scenes[0].ndim == 3, happens(0.25)
    size = size if scenes[0].ndim > 2 else pick([8, 16, 32, 64, 96, 128])
    tasks = ["noise"] * 4 + ["blur"] * 2 + ["samples"] * (is_picture and 2 * size <= SIZE)
    tasks = tasks if scenes[0].ndim < 4 else ["blur" if has_blur else "noise"]
    count = round(12 * (64 / max(size, 40)) * (0.7 if channels > 1 or scenes[0].ndim > 3 else 1))
    f, known, error, blur, floor, is_jpeg = zip(
        *(example(scenes, size, channels, pick(tasks)) for _ in range(count)), strict=True
    )
    most = math.ceil(1.2 * size**2 / SIDE**2) * channels * (2 if scenes[0].ndim > 3 else 1)
    patches = network.patches_of(torch.stack(f), torch.stack(known), most=most)
    errors = network.patches_of(torch.stack(error), most=most).values
    return patches, torch.stack(blur), errors, torch.stack(floor), torch.tensor(is_jpeg)


def loss_of(trainee: nn.Module) -> Tensor:
    """Each step has grey and colour pictures, and one batch of any kind."""
    forms = [(pictures, 1), (pictures, 3)]
    others = [(stacks, 1), (signals, 1), *forms] * 3 + [(stacks, 1), (stacks, 3), (signals, 3)]
    return trainee([batch(*form) for form in (*forms, pick(others))])


def share_of_rate(step: int) -> float:
    return min((step + 1) / 50, 1, (1 - step / options.steps) / FALLING)


options = training.options(__doc__, STEPS)
# The scenes are drawn on the CPU, and the network is too small to repay a copy.
options.device = "cpu"
torch.set_flush_denormal(not options.quick)
pools = (subjects.picture, 4000, SIZE), (subjects.stack, 800, 88), (subjects.signal, 1500, 136)
pictures, stacks, signals = (
    training.pool(draw, 1 if options.quick else count, size, options.out)
    for draw, count, size in pools
)
model = Trainee()
weights = dict(model.weights)
inner = [
    weights.pop(k) for k in ("first", "second", "context", "channel", "third", "fourth", "hidden")
]
# The cosines are a good start, and small changes to them matter.
groups = [{"params": [weights.pop("squares"), weights.pop("lines")], "lr": 1e-4}]
groups += [{"params": [weights.pop("bands")], "lr": 1e-2}, {"params": [*weights.values()]}]
optimisers = [torch.optim.Muon(inner, 0.008, 0.02), torch.optim.Adam(groups, 1.5e-3, (0.9, 0.99))]
losses = training.train("noise", model, loss_of, options, optimisers, share_of_rate)

np.savez(options.out / "noise.npz", **{k: x.numpy(force=True) for k, x in model.weights.items()})
shown = make_grid([x.float().expand(3, -1, -1) for x in pictures[:16]], 4)
save_figure(options.out / "noise.jpg", {"scenes": shown[None], "loss": losses})
