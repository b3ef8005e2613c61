"""The restorations that the shipped network is trained on. Each draws one small batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cameras
import torch
import torch.nn.functional as F
from chance import blurred, happens, log_uniform, pick, uniform, waves
from torch import Tensor

from torchpd import Variable
from torchpd.models import LearnedPrior, gaussian_kernel
from torchpd.models.estimation.clipping import trust_beside
from torchpd.models.estimation.counts import shot_noise
from torchpd.models.estimation.levels import levels
from torchpd.models.estimation.noise import count_precision, measure_noise
from torchpd.models.images.inputs import as_image
from torchpd.models.kernels.grid import Grid
from torchpd.models.learned.conditions import Conditions, holes_of
from torchpd.operators import Blur, Downsample, Fourier, Multiply, Operator, Radon
from torchpd.terms import Equal, SquaredL2

u = Variable("u")


class Batch(NamedTuple):
    #: It gives the network's answer, cut to the truth.
    restore: Callable[[LearnedPrior], Tensor]
    truth: Tensor
    #: About the usual error. It keeps flat crops, which hardly show, from counting most.
    floor: Tensor


class Crops:
    def __init__(self, scenes: Tensor) -> None:
        self.scenes = scenes

    def __call__(self, count: int, size: int, is_colour: bool) -> tuple[Tensor, Tensor]:
        """With contrasts as those of the pictures that they might come from."""
        found, contrasts = [], []
        for scene in self.scenes[torch.randint(len(self.scenes), (count,))]:
            top, left = torch.randint(scene.shape[1] - size + 1, (2,)).tolist()
            crop = scene[:, top : top + size, left : left + size].float()
            crop = (crop.mT if happens(0.5) else crop).rot90(pick(range(4)), (1, 2))
            if not is_colour:
                crop = (torch.randn(3, 1, 1).softmax(0) * crop).sum(0, keepdim=True)
            found.append(crop * log_uniform(0.8, 1 / max(crop.max().item(), 0.6)))
            contrasts.append(
                (0.22 * scene[:, ::4, ::4].float().std()).sqrt() * log_uniform(0.7, 1.4)
            )
        return torch.stack(found), torch.stack(contrasts).clamp(min=0.05)


def each(like: Tensor, draw: Callable[[], float]) -> Tensor:
    return torch.tensor([float(draw()) for _ in like])


def with_noise(clean: Tensor, sigma: Tensor) -> Tensor:
    return clean + sigma.view(-1, 1, 1, 1) * torch.randn_like(clean)


def misjudged(sigma: Tensor, error: float) -> Tensor:
    return sigma * (error * torch.randn_like(sigma)).exp()


def mask(size: int) -> Tensor:
    """What is known: all but strokes or blots, or scattered pixels."""
    if happens(0.45):
        return torch.rand(1, size, size) < pick([uniform(0.08, 0.3), uniform(0.1, 0.9)])
    field = waves(size, size / log_uniform(5, 20))
    distance = field.abs() / (torch.hypot(*torch.gradient(field, dim=(1, 2))) + 1e-6)
    strokes = (distance > log_uniform(0.7, 4)) | (waves(size, 3) > uniform(0, 2))
    return strokes if happens(0.85) else waves(size, size / 14) < uniform(0.8, 1.5)


def white_noise(crops: Crops, is_colour: bool) -> Batch:
    clean, contrast = crops(8, 64, is_colour)
    sigma = each(clean, lambda: uniform(0.04, 0.22) if happens(0.7) else log_uniform(0.003, 0.4))
    f = with_noise(clean, sigma)
    conditions = Conditions("noise", misjudged(sigma, 0.04), contrast.hypot(sigma), 1 + 0 * sigma)
    if happens(0.04):
        image = as_image(f, "f", known=torch.stack([mask(64) | happens(0.2) for _ in f]))
        f, conditions = image.pixels, conditions._replace(holes=holes_of(image.known, f))
    return Batch(lambda prior: prior._denoised(f, conditions), clean, 0.04 * sigma**1.4)


def _shot(scene: Tensor, is_counted: bool) -> tuple[Tensor, Tensor]:
    """The truth and the noisy picture."""
    if is_counted or happens(0.1):
        peak = log_uniform(8, 2000)
        f = torch.poisson(peak * scene.relu()) / peak
        return scene, f + (not is_counted) * uniform(0, 0.4) * peak**-0.5 * torch.randn_like(f)
    if happens(0.15):
        f = scene + log_uniform(0.005, 0.2) * torch.randn_like(scene)
        return scene, cameras.saved(f, pick([None, int(uniform(60, 98))]))
    # At a camera's own resolution, few pictures are sharp to the pixel.
    scene = blurred(scene, uniform(0.5, 1.8)) if happens(0.8) else scene
    scene = scene + pick([0, uniform(0, 1)]) * (scene - blurred(scene, 1.5))
    noise = cameras.grain(scene.expand(3, -1, -1))[: len(scene)]
    f = scene + pick([log_uniform(0.003, 0.06), log_uniform(0.009, 0.035)]) * noise
    return scene.clamp(0, 1), cameras.saved(
        f, pick([None, int(uniform(90, 100)), int(uniform(70, 100))])
    )


def camera_noise(crops: Crops, is_colour: bool) -> Batch:
    """The network is told what the models measure, in a whole scene."""
    is_counted, size = happens(0.1), crops.scenes.shape[-1]
    shots = [_shot(scene, is_counted) for scene in crops(4, size, is_colour)[0]]
    clean, f = map(torch.stack, zip(*shots, strict=True))
    noise, scene = measure_noise(f), levels(f)
    precision = count_precision(f, scene.brightness) if is_counted else noise.precision(f, 2)
    sigma = shot_noise(noise, scene) if is_counted else noise.strength
    floor = 0.04 * (f - clean).std((1, 2, 3)) ** 1.4

    corners = torch.randint(size - 63, (2, 2)).tolist()
    clean, f, precision = (
        torch.cat([x[..., top : top + 64, left : left + 64] for top, left in corners])
        for x in (clean, f, precision)
    )
    # The picture around a scene may have more contrast than that.
    contrast = scene.contrast.maximum(each(sigma, lambda: uniform(0, 0.25)))
    given = (x.repeat(2) for x in (sigma, contrast, noise.correlation))
    conditions = Conditions("noise", *given, None, precision.reciprocal().mean(1, True).sqrt())
    return Batch(lambda prior: prior._denoised(f, conditions), clean, floor.repeat(2))


def blur(crops: Crops, is_colour: bool, is_exact: bool = False) -> Batch:
    """Unless it `is_exact`, nearly half of the batches have one of a camera's faults."""
    (scene, contrast), size = crops(2, 72, is_colour), pick([7, 11, 15, 19, 19, 23, 27])
    kernels = torch.stack([cameras.kernel(size) for _ in scene])[:, None]
    boundary, fault = pick(["valid", "valid", "circular"]), 0.5 if is_exact else uniform(0, 1)
    sigma = each(scene, lambda: pick([log_uniform(0.001, 0.06), log_uniform(0.005, 0.02)]))
    camera, margin = Blur(kernels, boundary), size // 2 * (boundary == "valid")
    light, gamma, trust = scene, 1.0, torch.ones(())
    if has_lamps := fault < 0.22:
        # A lens mixes light, which the model may take for the file's values.
        gamma = pick([1.0, 2.2, 2.2])
        light = torch.stack([cameras.with_lamps(x**gamma) for x in scene])
        scene = light ** (1 / gamma)
    f = camera(light).relu() ** (1 / gamma)
    if 0.22 < fault < 0.3:
        camera = Blur(kernels := cameras.mistaken(kernels), boundary)
    if 0.3 < fault < 0.35:
        grain = torch.stack([cameras.grain(x.expand(3, -1, -1))[: len(x)] for x in f])
        f, sigma = f + sigma.view(-1, 1, 1, 1) * grain, 0.4 * sigma
    f = with_noise(f.clamp(max=1) if has_lamps else f, sigma)
    if has_lamps or 0.33 < fault < 0.42:
        f = torch.stack([cameras.saved(x, not has_lamps and int(uniform(70, 97))) for x in f])
        trust = trust_beside(f, (f >= 0.99).float(), Grid(camera, [margin] * 4))
    elif fault > 0.97:
        trust = torch.stack([mask(f.shape[-1]) for _ in f]).float()
    if fault < 0.42:
        # The noise that a model assumes allows for a part of its own errors.
        error = (trust * (f - camera(scene)) ** 2).mean((1, 2, 3)).sqrt()
        sigma = sigma.lerp(error.maximum(sigma), each(f, lambda: uniform(0.4, 1)))

    trust = trust.expand_as(f)
    holes = F.pad(holes_of(trust > 0, f), (margin,) * 4, value=1.0)
    norms = kernels.flatten(1).norm(dim=1)
    conditions = Conditions("blur", misjudged(sigma, 0.06), contrast, norms, holes)
    data, start = SquaredL2(camera @ u - f, trust), F.pad(f, (margin,) * 4, "replicate")

    def shown(x: Tensor) -> Tensor:
        x = F.pad(x, (-margin,) * 4)
        return x.clamp(max=1) if has_lamps else x

    return Batch(
        lambda prior: shown(prior._solve(data, start, conditions)),
        shown(scene),
        0.02 * sigma + 3e-5,
    )


def holes(crops: Crops, is_colour: bool) -> Batch:
    clean, contrast = crops(3, 56, is_colour)
    image = as_image(clean, "clean", known=torch.stack([mask(56) for _ in clean]))
    missing = holes_of(image.known, clean)
    share = missing.mean((1, 2, 3))
    conditions = Conditions("holes", 0 * share, contrast, misjudged(share, 0.2), missing)
    data = Equal(u, image.pixels, image.known)
    return Batch(
        lambda prior: prior._solve(data, image.pixels, conditions), clean, 1e-3 * share + 1e-5
    )


def _lens(scale: int, chance: float) -> Tensor:
    sigma = uniform(0.15, 0.6) * scale * happens(chance)
    return gaussian_kernel(sigma)


def _camera(scale: int, lens: Tensor) -> Operator:
    return Downsample(scale) @ Blur(lens) if len(lens) > 1 else Downsample(scale)


def _enlarged(f: Tensor, camera: Operator, conditions: Conditions, prior: LearnedPrior) -> Tensor:
    scale = int(conditions.severity[0])
    start = F.interpolate(f, scale_factor=scale, mode="bicubic")
    return prior._solve(SquaredL2(camera @ u - f, scale**2), start, conditions)


def samples(crops: Crops, is_colour: bool) -> Batch:
    scale = pick([2, 2, 2, 2, 3, 4, 4, 4, 6])
    (clean, contrast), lens = crops(3, 72, is_colour), _lens(scale, 0.2)
    camera = _camera(scale, lens)
    sigma = each(clean, lambda: log_uniform(0.002, 0.08) * happens(0.3))
    f = camera(clean)
    if len(lens) == 1 and happens(0.1):
        # Many files were shrunk by another filter than the mean of a block.
        f = F.interpolate(clean, f.shape[2:], mode="bicubic", antialias=True)
    f = with_noise(f, sigma)
    if happens(0.1):
        f = torch.stack([cameras.saved(x, int(uniform(75, 98))) for x in f])
    # Aliased texture may pass for noise.
    sigma = misjudged(sigma, 0.15).hypot(each(f, lambda: pick([0, uniform(0, 0.006)])))
    conditions = Conditions("samples", sigma, contrast, scale + 0 * sigma)
    return Batch(partial(_enlarged, f, camera, conditions), clean, 2e-4 * scale + 0.1 * sigma**2)


def burst(crops: Crops, is_colour: bool) -> Batch:
    """Frames that are whole pixels of the result apart sample one blurred image, unevenly."""
    scale, frames = pick([2, 2, 3, 4, 4]), pick([2, 3, 5, 5, 9, 9])
    (clean, contrast), lens = crops(2, 72, is_colour), _lens(scale, 0.4)
    pixel = torch.ones(1, 1, scale, scale) / scale**2
    camera = Blur(F.conv_transpose2d(lens[None, None], pixel), "valid")
    exact, sigma = camera(clean), each(clean, lambda: log_uniform(0.002, 0.12))
    middle = with_noise(_camera(scale, lens)(clean), sigma)
    size, margin = exact.shape[-1], len(lens) // 2
    total, counts = torch.zeros_like(exact), torch.zeros(1, size, size)
    own = (..., *[slice(-margin % scale, None, scale)] * 2)
    total[own], counts[own] = F.pad(middle, (-margin // scale,) * 4), 1
    for _ in range(frames - 1):
        trust, (top, left) = torch.zeros(1, size, size), torch.randint(scale, (2,))
        trust[:, top::scale, left::scale] = 1
        # The other frames have errors of the flow, and occlusions.
        slips = log_uniform(0.01, 0.08) * scale * waves(size, 6, 2)
        trust = trust * (3 * waves(size, 3) + uniform(2, 10)).sigmoid()
        slopes = torch.gradient(exact, dim=(2, 3))
        seen = exact + slips[0] * slopes[0] + slips[1] * slopes[1]
        total, counts = total + trust * with_noise(seen, sigma), counts + trust
    # From here on as in `MultiFrameSuperResolve`.
    noisy = (5 * sigma / contrast).clamp(max=1)
    count = 1 + (frames - 1) ** ((noisy + 1) / 2)
    noise = misjudged(sigma, 0.2).hypot(0.06 * contrast) / count.sqrt()
    conditions = Conditions("burst", noise, contrast, scale + 0 * sigma)
    data = SquaredL2(camera @ u - total / (counts + 1e-9), counts * scale**2 / frames)
    alone, inside = conditions._replace(task="samples", noise=sigma), (-(72 - size) // 2,) * 4

    def restore(prior: LearnedPrior) -> Tensor:
        with torch.no_grad():
            start = _enlarged(middle, _camera(scale, lens), alone, prior)
        return F.pad(prior._solve(data, start, conditions), inside)

    return Batch(restore, F.pad(clean, inside), 5e-5 * scale + 0.005 * sigma)


def general(crops: Crops, is_colour: bool) -> Batch:
    """MRI, CT, a blur or uneven gains, through the call that users have."""
    kind = pick(["MRI", "MRI", "CT", "CT", "blur", "gains"])
    clean = crops(1, 72, is_colour and kind in ("blur", "gains"))[0]
    if kind == "MRI":
        frequencies = torch.fft.fftfreq(72).abs()
        distance = frequencies[:, None].hypot(frequencies) if happens(0.4) else frequencies[:, None]
        chances = log_uniform(0.03, 0.15) / (distance + 0.02) ** uniform(0.5, 1)
        A = Multiply((torch.rand(distance.shape) < chances) | (distance < 0.03)) @ Fourier()
        clean = clean * (1j * waves(72, 2)).exp() if happens(0.3) else clean
    elif kind == "CT":
        views = round(log_uniform(8, 45))
        A = Radon(torch.arange(views) * pick([180, 180, 180, 135]) / views)
    elif kind == "blur":
        A = Blur(cameras.kernel(pick([7, 11, 17])), "circular")
    else:
        A = Multiply((0.3 * waves(72, 3)).exp() * (mask(72) | happens(0.5)))
    exact = A(clean)
    sigma = log_uniform(0.002, 0.15 if kind == "gains" else 0.04)
    noise = sigma * (math.sqrt(exact.shape[-1]) if kind == "CT" else 1)
    f = exact + noise * torch.randn_like(exact) * (exact != 0) * 2 ** (exact.is_complex() / 2)
    start = f if kind == "blur" and happens(0.5) else torch.zeros_like(clean)
    data, told = SquaredL2(A @ u - f), misjudged(torch.tensor(noise), 0.1)
    return Batch(lambda prior: prior(data, start, told), clean, torch.tensor(2e-4 + 0.01 * sigma))
