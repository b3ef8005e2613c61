"""The rows of yardsticks.py for the models that have no specialist, and for the models' options."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import blurred
import torch
import torch.nn.functional as F
from common import Pair, Row, camera, noisy

from torchpd import models
from torchpd.fusion.cpu import winograd
from torchpd.operators import Warp


def shaken(size: int) -> tuple:
    return blurred.shot(camera(size), blurred.kernels(None)["shake, 19"], 0.01)[:2]


def burst(size: int, count: int = 5) -> tuple:
    flows = 3 * torch.rand(count, 2, 1, 1).expand(-1, -1, size, size)
    views = Warp(flows, "bicubic")(camera(size).expand(count, -1, -1, -1))
    return (noisy(F.avg_pool2d(views, 2), 0.02),)


def costs(size: int, labels: int = 4) -> tuple:
    return ((noisy(camera(size)) - torch.linspace(0, 1, labels).view(-1, 1, 1)).square(),)


def grainy(size: int) -> tuple:
    return (noisy(camera(size)).relu(),)


def counted(size: int) -> tuple:
    f, kernel = shaken(size)
    return torch.poisson(100 * f.relu()), kernel


def holes(size: int) -> tuple:
    return camera(size), noisy(torch.zeros(size, size)) > 0


def small(size: int) -> tuple:
    return (camera(size // 2),)


def stack(size: int) -> tuple:
    return torch.poisson(50 * camera(size // 4).expand(1, 1, 16, -1, -1).relu()), torch.ones(
        5, 5, 5
    )


#: For the name of each, its model and what makes its arguments from the size of the result.
CALLS: dict[str, tuple[Callable, Callable]] = {
    "`Denoise`, TGV": (partial(models.Denoise, regularizer="tgv"), grainy),
    "`Denoise`, L1": (partial(models.Denoise, fidelity="l1"), grainy),
    "`Denoise`, Poisson": (partial(models.Denoise, fidelity="poisson"), lambda n: counted(n)[:1]),
    "`Deconvolve`, TGV": (partial(models.Deconvolve, regularizer="tgv"), shaken),
    "`Deconvolve`, Poisson": (partial(models.Deconvolve, fidelity="poisson"), counted),
    "`Deconvolve`, a stack": (partial(models.Deconvolve, fidelity="poisson", ndim=3), stack),
    "`BlindDeconvolve`, TV": (
        partial(models.BlindDeconvolve, regularizer="tv"),
        lambda n: shaken(n)[:1],
    ),
    "`SuperResolve(2)`": (partial(models.SuperResolve, 2), small),
    "`MultiFrameSuperResolve(2)`, five frames": (partial(models.MultiFrameSuperResolve, 2), burst),
    "`Segment`, four labels": (models.Segment, costs),
}
LEARNED = {
    "`Denoise`": (models.Denoise, grainy),
    "`Deconvolve`": (models.Deconvolve, shaken),
    "`Inpaint`": (models.Inpaint, holes),
    "`SuperResolve(2)`": (partial(models.SuperResolve, 2), small),
}


def beside_half(model: Callable, arguments: Callable, size: int) -> Pair:
    return Pair(partial(model(), *arguments(size)), partial(model(), *arguments(size // 2)), 4)


def beside_conv2d(model: Callable, arguments: Callable, size: int) -> Pair:
    call = partial(model(regularizer="learned"), *arguments(size))
    return Pair(call, mock.patch.object(winograd, "suits", lambda x: False)(lambda: call()))


def eight_bits(size: int) -> Pair:
    f, kernel = shaken(size)
    f = (255 * f).round().clamp(0, 255).byte()
    return Pair(*(partial(models.Deconvolve(gamma=gamma), f, kernel) for gamma in (None, 1)))


def dim_stack(size: int) -> Pair:
    f = torch.poisson(3 * camera(size // 2).expand(1, 1, 24, -1, -1).relu())
    return Pair(*(partial(models.Denoise(ndim=3, regularizer=name), f) for name in (None, "tv")))


def rows(data: Path | None) -> Iterator[Row]:
    for name, call in CALLS.items():
        yield Row(name, "per pixel, half the size", partial(beside_half, *call))
    yield Row("`Deconvolve`, eight bits", "told that there is no tone curve", eight_bits)
    yield Row("`Denoise`, a dim stack", "TV alone", dim_stack)
    for name, call in LEARNED.items():
        yield Row(f"{name}, learned", "with torch's convolutions", partial(beside_conv2d, *call))
