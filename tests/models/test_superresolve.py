"""Enlarging pictures and bursts as people have them."""

import copy
import io

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from model_table import noisy, plain
from PIL import Image
from reference import psnr
from scipy import ndimage
from torch.testing import assert_close

from torchpd import models
from torchpd.models.kernels.resizers import resizer_kernel
from torchpd.models.learned import parts
from torchpd.operators import Blur, Downsample

FACE = torch.tensor(skimage.data.astronaut()[None, 60:156, 170:266]).permute(0, 3, 1, 2) / 255
CAMERA = torch.tensor(skimage.data.camera()[None, None, 110:206, 210:306]) / 255
FILTERS = {"box": Image.BOX, "bicubic": Image.BICUBIC, "lanczos": Image.LANCZOS}
KINDS = pytest.mark.parametrize("regularizer", [None, "learned"])


def shrunk(x, scale, name="bicubic"):
    size = x.shape[-1] // scale, x.shape[-2] // scale
    planes = [Image.fromarray(plane.numpy()).resize(size, FILTERS[name]) for plane in x[0]]
    return torch.tensor(np.stack(planes))[None]


def as_jpeg(x, quality):
    picture = Image.fromarray((255 * x[0]).clamp(0, 255).round().byte().movedim(0, 2).numpy())
    picture.save(file := io.BytesIO(), "JPEG", quality=quality)
    return torch.tensor(np.array(Image.open(file))).movedim(2, 0)[None] / 255


def bicubic(f, scale):
    return F.interpolate(f, scale_factor=scale, mode="bicubic")


def enlarged(f, scale=2, **options):
    return plain(models.SuperResolve(scale, **options))(f)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("name", FILTERS)
def test_a_named_resizer_is_that_of_pillow(name, scale):
    found = (Downsample(scale) @ Blur(resizer_kernel(name, scale).float()))(FACE)
    inner = (..., slice(3, -3), slice(3, -3))
    assert_close(found[inner], shrunk(FACE, scale, name)[inner], rtol=0, atol=1e-3)


@pytest.mark.parametrize("scale", [2, 4])
@pytest.mark.parametrize("name", FILTERS)
def test_untold_it_beats_bicubic_and_the_network_beats_that(name, scale):
    def leads(truth):
        f = shrunk(truth, scale, name)
        answers = bicubic(f, scale), enlarged(f, scale), enlarged(f, scale, regularizer="learned")
        return np.diff([psnr(u, truth) for u in answers])

    # At a quarter of its size, the face is too smooth to tell the two models apart.
    found = leads(FACE) if scale == 2 else (leads(FACE) + leads(CAMERA)) / 2
    assert (found > 0.2).all()


@KINDS
@pytest.mark.parametrize("name", FILTERS)
def test_the_answer_for_a_named_camera_shrinks_back_to_the_picture(name, regularizer):
    f = shrunk(FACE, 2, name)
    told, untold = (enlarged(f, blur=blur, regularizer=regularizer) for blur in (name, None))
    assert psnr(shrunk(told, 2, name), f) > psnr(shrunk(untold, 2, name), f)
    assert psnr(told, FACE) > psnr(untold, FACE) - 0.02


@pytest.mark.parametrize(("regularizer", "lead"), [(None, 0), ("learned", 0.4)])
def test_the_blocks_of_a_jpeg_are_not_sharpened(regularizer, lead):
    f = as_jpeg(shrunk(FACE, 2), 35)
    assert psnr(enlarged(f, regularizer=regularizer), FACE) > psnr(bicubic(f, 2), FACE) + lead


@pytest.mark.parametrize("sigma", [0.03, 0.15])
def test_under_noise_the_enlarger_keeps_up_with_the_unrolled_network(sigma):
    f = noisy(F.avg_pool2d(CAMERA, 2), sigma)
    found, unrolled = (enlarged(f, regularizer=x) for x in ("learned", models.LearnedPrior()))
    assert psnr(found, CAMERA) > psnr(unrolled, CAMERA) - 0.3


@pytest.mark.parametrize("blur", [None, "bicubic", 0.8])
def test_grey_in_three_channels_stays_grey(blur):
    f = shrunk(CAMERA, 4).expand(1, 3, -1, -1)
    assert enlarged(f, 4, blur=blur, regularizer="learned").std(1).max() < 0.2 / 255


def test_the_network_ignores_offset_and_gain_and_takes_any_scale():
    network, f = models.LearnedEnlarger(), FACE[..., :12, :16]
    assert_close(network(1e4 * (f + 3), 3, 100) / 1e4 - 3, network(f, 3, 0.01), rtol=0, atol=1e-4)
    assert psnr(F.avg_pool2d(network(f, 6), 6), f) > 35
    assert network(torch.rand(2, 5, 1, 3), 1).shape == (2, 5, 1, 3)
    with pytest.raises(TypeError, match="only SuperResolve takes it"):
        models.Denoise(regularizer=network)(f)


def test_its_gradient_is_that_of_finite_differences():
    model = plain(models.SuperResolve(2, blur="bicubic", regularizer="learned", noise=0.01))
    f = noisy(CAMERA[..., :8, :8], 0.01).double().requires_grad_()
    assert torch.autograd.gradcheck(model, f, eps=1e-8, atol=1e-4, fast_mode=True)


@KINDS
def test_what_lies_under_a_mask_does_not_matter(regularizer):
    f, known = shrunk(FACE, 2), torch.rand(48, 48) > 0.05
    model = plain(models.SuperResolve(2, regularizer=regularizer))
    assert torch.equal(found := model(f * known, known), model(f + ~known, known))
    assert psnr(found, FACE) > psnr(bicubic(f, 2), FACE) - 0.5


@KINDS
@pytest.mark.parametrize("peak", [30, 1e4])
def test_a_lamp_spares_the_scene_and_keeps_its_light(peak, regularizer):
    lit = (FACE**2.2).clone()
    lit[..., 41:46, 20:24] = peak
    f = F.avg_pool2d(lit, 2)
    found = enlarged(f, regularizer=regularizer)
    assert psnr(found.clamp(0, 1), lit.clamp(0, 1)) > 28
    assert found.sum().item() == pytest.approx(lit.sum().item(), rel=0.02)


def test_the_network_follows_the_camera_until_it_is_fine_tuned():
    model = models.SuperResolve(2, regularizer="learned", learnable=True)
    held = list(model.parameters())
    model.blur = 0.7
    assert isinstance(model.learned, models.LearnedPrior)
    assert all(a is b for a, b in zip(held, model.parameters(), strict=True))
    model.learned.unet.tail.data *= 0.5
    model.blur = "box"
    assert isinstance(model.learned, models.LearnedPrior)


def test_a_fine_tuned_unrolled_network_opens_whole_and_is_used():
    tuned = plain(models.SuperResolve(2, regularizer=models.LearnedPrior(True), learnable=True))
    tuned.learned.unet.tail.data *= 0.5
    model, f = plain(models.SuperResolve(2, regularizer="learned")), shrunk(CAMERA, 4)
    shipped = copy.deepcopy(model.state_dict())
    model.load_state_dict(tuned.state_dict())
    assert_close(model.state_dict(), tuned.state_dict(), rtol=0, atol=0)
    assert_close(model(f), tuned(f))
    model.load_state_dict(shipped, strict=False)
    assert isinstance(model.learned, models.LearnedEnlarger)


@pytest.mark.parametrize("task", ["enlarging", "denoising", "deblurring"])
def test_bfloat16_costs_under_a_hundredth_of_a_decibel(task, monkeypatch):
    truth, kernel = FACE[..., 24:72, 24:72], torch.eye(5) / 5
    model, *inputs = {
        "enlarging": (models.SuperResolve(2, regularizer="learned"), shrunk(truth, 2)),
        "denoising": (models.Denoise(regularizer="learned"), noisy(truth, 0.05)),
        "deblurring": (
            models.Deconvolve(regularizer="learned"),
            noisy(Blur(kernel)(truth), 0.01),
            kernel,
        ),
    }[task]
    exact = plain(model)(*inputs)
    monkeypatch.setattr(parts, "has_bfloat16", lambda device: True)
    quick = model(*inputs)
    assert quick.dtype == torch.float32
    assert not torch.equal(quick, exact)
    assert psnr(quick, truth) > psnr(exact, truth) - 0.01
    assert torch.equal(model(inputs[0].requires_grad_(), *inputs[1:]), exact)


def burst(scene, sigma, softness=0.0, reach=2):
    """Five frames, of which the middle one is sharp."""
    shifts = reach * np.array([[0.7, -0.3], [-0.4, 0.8], [0, 0], [0.2, 0.6], [-0.9, -0.7]])
    views = [ndimage.shift(scene[0, 0], shift, mode="reflect") for shift in shifts]
    views = [ndimage.gaussian_filter(x, softness * (k != 2)) for k, x in enumerate(views)]
    return noisy(F.avg_pool2d(torch.tensor(np.stack(views))[None], 2)[:, :, None], sigma)


def lead_of_burst(frames, scene, regularizer):
    fused = plain(models.MultiFrameSuperResolve(2, regularizer=regularizer))(frames)
    return psnr(fused, scene) - psnr(enlarged(frames[:, 2], regularizer=regularizer), scene)


@KINDS
@pytest.mark.parametrize("fault", ["soft", "copies", "dark sky"])
def test_a_burst_is_no_worse_than_its_middle_frame(fault, regularizer):
    scene = CAMERA[..., :64, :64]
    if fault == "dark sky":
        radius = torch.hypot(*torch.meshgrid(*[torch.arange(64.0) - 32] * 2, indexing="ij"))
        scene = 0.03 + 0.6 * (12 - radius).sigmoid()[None, None]
    frames = {
        "soft": lambda: burst(scene, 0.003, softness=1.2),
        "copies": lambda: shrunk(scene, 2)[:, None].expand(1, 5, 1, 32, 32),
        "dark sky": lambda: burst(scene, 0.04),
    }[fault]()
    assert lead_of_burst(frames, scene, regularizer) > -0.1


def test_hot_pixels_are_outvoted_and_stars_are_not():
    scene, model = 0.5 * CAMERA[..., :64, :64], plain(models.MultiFrameSuperResolve(2))
    scene[..., 32:34, 42:44] += 1
    frames = burst(scene, 0.003, reach=4)
    hot = frames.clone()
    hot[..., 3::9, 4::7] = 1
    assert psnr(found := model(hot), scene) > psnr(model(frames), scene) - 2
    assert found[..., 32:34, 42:44].mean() > 0.7 * scene[..., 32:34, 42:44].mean()
