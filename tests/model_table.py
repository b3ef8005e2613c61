"""Every model with small inputs, for the tests that hold of all of them."""

import io
import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from PIL import Image
from reference import rand

from torchpd import PrimalDualSolver, models

widefield = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "examples/widefield.py"))
IMAGE = (2, 3, 12, 14)
# name: (constructor, shapes of the inputs)
MODELS = {
    "Denoise": (models.Denoise, [IMAGE]),
    "Denoise poisson tgv": (partial(models.Denoise, None, "poisson", "tgv"), [IMAGE]),
    "Denoise huber": (partial(models.Denoise, None, "huber", "huber"), [IMAGE]),
    "Deconvolve": (models.Deconvolve, [IMAGE, (4, 3)]),
    "Deconvolve blind": (partial(models.BlindDeconvolve, regularizer="tv"), [IMAGE, (4, 3)]),
    "Inpaint": (models.Inpaint, [IMAGE, IMAGE[2:]]),
    "SuperResolve": (partial(models.SuperResolve, 2, blur=0.5), [IMAGE]),
    "MultiFrameSuperResolve": (
        partial(models.MultiFrameSuperResolve, 2, True),
        [(2, 2, 1, 12, 14)],
    ),
    "OpticalFlow": (models.OpticalFlow, [IMAGE, IMAGE]),
    "Segment": (models.Segment, [IMAGE]),
    "Stereo": (partial(models.Stereo, 4), [IMAGE, IMAGE]),
    "Stereo truncated": (partial(models.Stereo, 4, truncation=2), [IMAGE, IMAGE]),
}


def make(name, solver=None, **options):
    """On the plain path, to which test_fused_energies.py holds the kernels."""
    build, shapes = MODELS[name]
    inputs = [rand(*shape) for shape in shapes]
    if name == "Inpaint":
        inputs[1] = inputs[1] > 0.3
    if name.startswith("Deconvolve"):
        inputs[1] /= inputs[1].sum()
    return build(solver=solver or PrimalDualSolver(8, None, compile=False), **options), inputs


def plain(model):
    """At its defaults, without the time that compiling takes."""
    for module in model.modules():
        if isinstance(module, PrimalDualSolver):
            module.compilation = False
    return model


def photo(top=100, left=180, size=96):
    return (
        torch.tensor(skimage.data.camera()[top : top + size, left : left + size])[None, None] / 255
    )


GREY = photo(size=64)
COLOUR = torch.tensor(skimage.data.astronaut()[None, 90:138, 180:228]).permute(0, 3, 1, 2) / 255
SHAKE = F.pad(torch.eye(11), (2, 2, 2, 2)).index_add(0, torch.tensor([2]), torch.ones(1, 15) / 2)
SHAKE = SHAKE / SHAKE.sum()


def as_jpeg(x, quality):
    levels = (255 * x[0].clamp(0, 1)).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(levels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return torch.tensor(np.atleast_3d(Image.open(file))).permute(2, 0, 1)[None] / 255


def noisy(x, sigma):
    return x + sigma * torch.randn_like(x)


def learned(kind, regularizer=models.LearnedPrior, **options):
    model = plain(kind(regularizer="learned", **options))
    model.learned = regularizer(options.get("learnable", False))
    return model
