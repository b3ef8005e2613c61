"""Deconvolution without a given kernel."""

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from model_table import SHAKE, noisy, photo, plain
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from scipy import ndimage, optimize, signal
from torch.testing import assert_close

from torchpd import models
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image
from torchpd.models.images.tone import SRGB
from torchpd.models.kernels.blind import (
    cartoon,
    choice,
    families,
    fit,
    lamps,
    picture,
    regions,
    search,
    spectrum,
    support,
)
from torchpd.operators import Blur

SCENE = photo(60, 140, 174)
FACE = torch.tensor(skimage.data.astronaut()[None, 30:204, 130:304]).permute(0, 3, 1, 2) / 255
DISC = torch.tensor(np.clip(4.5 - np.hypot(*np.mgrid[-7:8, -7:8]), 0, 1)).float()
DISC /= DISC.sum()


def shot(scene, kernel):
    return noisy(Blur(kernel, "valid")(scene), 0.005)


def likeness(found, kernel):
    """The highest normalised correlation over all shifts, to a quarter of a pixel."""
    found, kernel = found.squeeze().numpy(), kernel.numpy()
    products = signal.correlate(found, kernel) / np.linalg.norm(found) / np.linalg.norm(kernel)
    return ndimage.zoom(products, 4 - 3 / np.array(products.shape)).max()


def aligned_psnr(x, scene):
    inner = x[..., 8:-8, 8:-8]
    views = scene.unfold(2, inner.shape[2], 1).unfold(3, inner.shape[3], 1)[:, :, 11:20, 11:20]
    return -10 * (views - inner[:, :, None, None]).square().mean((0, 1, 4, 5)).min().log10()


@pytest.mark.parametrize(("scene", "kernel"), [(SCENE, SHAKE), (FACE, DISC)])
def test_it_finds_shake_and_defocus(scene, kernel):
    f, model = shot(scene, kernel), plain(models.BlindDeconvolve())
    found = model.estimate_kernel(f)
    assert found.min() >= 0
    assert_close(found.sum(), torch.tensor(1.0))
    assert likeness(found, kernel) > 0.83
    assert aligned_psnr(model(f, found), scene) > aligned_psnr(f, scene) + 3


def test_a_hooked_shake_on_small_print_is_not_turned_round():
    sheet = Picture.new("L", (210, 210), 225)
    words = "Seven ships left Dover at 0415 with salt " * 3
    for k, top in enumerate(range(2, 210, 20)):
        ImageDraw.Draw(sheet).text((3, top), words[5 * k :], 40, ImageFont.load_default(15))
    scene, t = torch.tensor(np.array(sheet))[None, None] / 255, np.linspace(0, 1, 300)
    path = np.histogram2d(4.5 * np.sin(4.4 * t) - 1.2, 11 * t - 5.5, 15, [(-7.5, 7.5)] * 2)[0]
    kernel = torch.tensor(ndimage.gaussian_filter(path / 300, 0.5)).float()
    found = models.BlindDeconvolve().estimate_kernel(shot(scene, kernel))
    assert likeness(found, kernel) > 0.9


def test_each_sample_has_its_own_kernel_and_a_sharp_one_stays():
    f = torch.cat([shot(SCENE, SHAKE), SCENE[..., 7:-7, 7:-7]])
    model = plain(models.BlindDeconvolve(regularizer="tv"))
    both, kernels = model(f), model.estimate_kernel(f)
    assert torch.equal(both[1], f[1])
    assert torch.equal(both[0], model(f[0]))
    assert_close(model(f, kernels), both, rtol=0, atol=1e-3)
    assert kernels.shape[:2] == (2, 1)


@pytest.mark.parametrize("name", ["coffee", "brick"])
def test_a_sharp_photograph_comes_back_as_it_is(name):
    f = getattr(skimage.data, name)()[:170, 150:350]
    assert torch.equal(models.BlindDeconvolve()(f), torch.tensor(f) / 255)


def test_a_blank_picture_has_no_blur():
    assert models.BlindDeconvolve().estimate_kernel(torch.ones(40, 50)).tolist() == [[1]]


def test_dense_fringes_stay_as_they_are():
    waves = ndimage.gaussian_filter(np.random.default_rng(0).random((128, 128)), 1)
    fringes = torch.tensor(waves).float().cumsum(0).cumsum(1).sin()
    assert torch.equal(models.BlindDeconvolve()(fringes), fringes)


def test_a_blur_without_a_kernel_brings_a_warning_and_no_change(monkeypatch):
    wrong = torch.eye(15).flip(0)[None, None] / 15
    for module, names in ((search, ("searched", "revised")), (families, ("disc", "streak"))):
        for name in names:
            monkeypatch.setattr(module, name, lambda *given: wrong)
    monkeypatch.setattr(lamps, "streaks", lambda light: [])
    f = shot(FACE, DISC)
    monkeypatch.setattr(choice, "_USUAL_BLUR", 100)
    with pytest.warns(UserWarning, match="blurred, but no kernel was found"):
        assert torch.equal(models.BlindDeconvolve()(f), f)


def test_trailed_stars_give_their_streak():
    sky = (torch.rand(1, 1, 150, 150) < 0.004) * (1 + 2 * torch.rand(150, 150))
    sky, trail = Blur(models.gaussian_kernel(0.8))(sky) + 0.1, models.streak_kernel(11, 70)
    assert likeness(models.BlindDeconvolve().estimate_kernel(shot(sky, trail)), trail) > 0.9


def test_a_lamps_streak_is_the_kernel():
    light = 0.1 * SCENE
    light[..., 40, 50], light[..., 120, 100] = 12, 20
    (first, *_) = lamps.streaks(Blur(SHAKE)(light))
    assert likeness(first, SHAKE) > 0.9


@pytest.mark.parametrize("level", [0.0, 0.9])
def test_a_sharp_border_stays_and_does_not_mislead(level):
    f = F.pad(shot(SCENE, SHAKE), [10] * 4, value=level)
    model = models.BlindDeconvolve(regularizer="tv")
    kernel = model.estimate_kernel(f)
    assert_close(kernel, model.estimate_kernel(f[..., 11:-11, 11:-11]))
    u, inner = model(f, kernel), np.s_[..., 10:-10, 10:-10]
    assert aligned_psnr(u[inner], SCENE) > aligned_psnr(f[inner], SCENE) + 1
    assert ((u - f).square().sum() - (u - f)[inner].square().sum()) / (20 * 340) < 0.02**2


def test_a_subject_that_the_camera_has_followed_stays():
    scene, streak = photo(20, 100, 260), models.streak_kernel(13)
    f, face = noisy(Blur(streak)(scene), 0.004), np.s_[..., 90:170, 110:200]
    f[face] = noisy(scene, 0.004)[face]
    u = models.BlindDeconvolve(regularizer="tv")(f, streak)
    assert (u - f)[face].std() < 0.01
    assert (u - scene).std() < 0.8 * (f - scene).std()


@pytest.mark.parametrize(
    ("family", "kernel"),
    [(families.disc, models.disc_kernel(5.3)), (families.streak, models.streak_kernel(14, 35))],
)
def test_a_shape_is_found_from_the_spectrum_alone(family, kernel):
    spectra = spectrum.spectra_of(picture.prepared(Image(shot(photo(20, 100, 260), kernel))))
    assert likeness(family(spectra, 60), kernel) > 0.97


def test_the_spectrum_of_white_noise_behind_a_kernel_is_the_one_that_is_passed():
    f = Blur(SHAKE, "circular")(torch.randn(1, 1, 1024, 1024))
    found = spectrum.Spectrum(picture.Picture(f, torch.ones_like(f) > 0, 0), 1)
    expected = spectrum.passed(SHAKE[None], 64)[0] * spectrum._grid(64).laplacian
    assert (found.power / expected).log().abs().median() < 0.1


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_tone_curve_of_eight_bits_is_chosen_for_each_sample(is_curved):
    blur = Blur(streak := models.streak_kernel(13, 20))
    both = torch.cat([blur(FACE), SRGB.values(blur(SRGB.light(FACE)))])
    both = (255 * noisy(both, 0.004)).round().clamp(0, 255).byte()
    own, gamma = both[int(is_curved)], "srgb" if is_curved else 1
    told = models.Deconvolve(gamma=gamma)(own, streak)
    assert_close(models.Deconvolve()(both, streak)[int(is_curved)], told, rtol=0, atol=1e-3)
    assert_close(models.Deconvolve(gamma="auto")(own / 255, streak), told, rtol=0, atol=1e-3)


def test_floats_have_no_tone_curve_unasked():
    f = noisy(SRGB.values(Blur(SHAKE)(SRGB.light(FACE))), 0.004)
    assert torch.equal(models.Deconvolve()(f, SHAKE), models.Deconvolve(gamma=1)(f, SHAKE))


@pytest.mark.parametrize("side", [1, 3, 7, 21])
def test_dilation_is_scipys(side):
    x = torch.rand(1, 1, 13, 30)
    assert torch.equal(
        filters.dilated(x, side)[0, 0], torch.tensor(ndimage.maximum_filter(x[0, 0], side))
    )


def test_range_holes_and_clipped_lamps_do_not_mislead():
    scene = photo(40, 100, 260)
    scene[..., 20:22, 30::90], scene[..., 120:122, 60:62] = 60, 60
    f, known = 1000 * shot(scene, SHAKE).clamp(max=1), torch.ones(246, 246, dtype=torch.bool)
    f[..., 100:120, :30], known[100:120, :30] = 0, False
    assert likeness(models.BlindDeconvolve().estimate_kernel(f, known), SHAKE) > 0.75


def test_a_size_bounds_the_kernel():
    assert models.BlindDeconvolve(size=11).estimate_kernel(shot(SCENE, DISC)[0]).shape == (11, 11)
    with pytest.raises(ValueError, match="size must be a whole number"):
        models.BlindDeconvolve(size=1)
    with pytest.raises(ValueError, match="needs 32 pixels a side"):
        models.BlindDeconvolve()(torch.rand(20, 64))


def test_gradients_flow_through_the_deconvolution():
    model = plain(models.BlindDeconvolve(learnable=True))
    f = shot(SCENE[..., :80, :80], DISC).requires_grad_()
    model(f).square().sum().backward()
    assert all(0 < x.grad.abs().sum() < torch.inf for x in (f, model.log_gain))


def test_the_kernel_step_is_nonnegative_least_squares(monkeypatch):
    monkeypatch.setattr(fit, "_ITERATIONS", 300)
    u = F.pad(torch.rand(1, 1, 14, 14).double(), (6,) * 4)
    kernel = torch.rand(1, 1, 5, 5).double() ** 4
    f = Blur(kernel / kernel.sum())(u)
    canvas = cartoon.Canvas(f, torch.ones_like(f, dtype=torch.bool), 5)
    u = F.pad(u, (0, canvas.grid[1] - 26, 0, canvas.grid[0] - 26))
    start = torch.ones_like(kernel) / 25
    found = fit.fitted(canvas, u, start, canvas.spectrum(start), canvas.pixels, 0)

    edges = cartoon.GRADIENT(u)[0, 0].numpy()
    taps = [np.roll(edges, (i - 2, j - 2), (1, 2)).ravel() for i, j in np.ndindex(5, 5)]
    ridge = np.sqrt(fit._RIDGE * (edges**2).sum()) * np.eye(25)
    goal = np.r_[canvas.gradient.numpy().ravel(), np.zeros(25)]
    expected = optimize.nnls(np.r_[np.transpose(taps), ridge], goal)[0]
    np.testing.assert_allclose(found.flatten(), expected / expected.sum(), atol=1e-7)


def test_regions_avoid_stripes_blanks_and_highlights():
    f = torch.zeros(1, 1, 64, 256)
    f[..., :64] = 5 * (torch.arange(64) // 8 % 2)
    f[..., 96:160], f[..., 192:] = SCENE[..., 50:114, 50:114], 9 * torch.rand(64, 64)
    found, _ = regions.best(f, (torch.arange(256) < 184).expand_as(f), 64, 1)
    assert found.max() <= 1
    assert found.count_nonzero() >= 48 * 64


def test_pruning_drops_faint_taps_and_small_islands():
    kernel = F.pad(torch.eye(7), (2,) * 4)[None, None]
    stained = kernel + 0.02 * (1 - kernel)
    stained[..., 0, -1] = 0.2
    assert_close(support.pruned(stained), kernel / 7)


@pytest.mark.parametrize(("sigma", "scale"), [(0.3, 2), (2.0, 2), (2.0, 1.5)])
def test_a_burst_finds_its_lens_blur(sigma, scale):
    scene = photo(60, 140, 128)
    seen = torch.tensor(ndimage.gaussian_filter(scene, (0, 0, sigma, sigma)))
    shifts = (1, 0), (0, 1), (0, 0), (1, 1), (-1, 0)
    frames = noisy(torch.stack([F.avg_pool2d(seen.roll(k, (2, 3)), 2) for k in shifts], 1), 0.003)
    truth = F.interpolate(scene, int(64 * scale), mode="bicubic", antialias=True)
    kinds = [models.MultiFrameSuperResolve(scale, blur=b) for b in ("auto", sigma * scale / 2)]
    found, told = ((plain(kind)(frames) - truth)[..., 6:-6, 6:-6].norm() for kind in kinds)
    assert 20 * (found / told).log10() < 0.8
    assert kinds[0].blur is None
    with pytest.raises(ValueError, match="only MultiFrameSuperResolve"):
        models.SuperResolve(2, blur="auto")
