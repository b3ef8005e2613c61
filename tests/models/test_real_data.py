"""Noise, light and motion as cameras and microscopes give them."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
import torch.nn.functional as F
from model_table import photo, plain, widefield
from reference import gaussian, psnr
from torch.testing import assert_close

from torchpd import PrimalDualSolver, Variable, models
from torchpd.operators import Blur
from torchpd.terms import TV, NonNegative, SquaredL2

SPOT = gaussian(9, 1.3).float()


def correlated(like, sigma):
    noise = scipy.ndimage.gaussian_filter(torch.randn_like(like), 0.7, axes=(-2, -1))
    return torch.tensor(sigma * noise / noise.std())


NOISES = {
    "correlated": lambda x: correlated(x, 0.02),
    "per channel": lambda x: torch.tensor([0.06, 0.02, 0.04]).view(3, 1, 1) * torch.randn_like(x),
    "growing with the signal": lambda x: torch.poisson(150 * x) / 150 - x,
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_as_it_comes_is_measured_and_removed(kind):
    clean = torch.tensor(skimage.data.coffee()[:192, 150:342]).permute(2, 0, 1) / 255
    f = clean + (noise := NOISES[kind](clean))
    assert models.estimate_noise(f).item() == pytest.approx(noise.std().item(), rel=0.35)
    assert psnr(models.Denoise()(f), clean) > psnr(f, clean) + 2


def test_a_clean_drawing_has_no_noise():
    drawing = F.pad(torch.ones(20, 24), (9, 15, 12, 16))
    assert models.estimate_noise(drawing) == 0
    assert_close(plain(models.Denoise())(drawing), drawing)


def test_a_spike_or_a_black_field_leaves_the_rest_alone():
    clean, model = photo(size=64), plain(models.Denoise())
    f = clean + 0.05 * torch.randn_like(clean)
    spiked, framed, usual = f.clone(), F.pad(f, (0, 128, 0, 64)), psnr(model(f), clean)
    spiked[..., 0, 0] = 1000
    assert psnr(model(spiked)[..., 4:, :], clean[..., 4:, :]) > usual - 0.5
    assert psnr(model(framed)[..., :64, :64], clean) > usual - 0.5


def test_the_options_state_the_energy_that_they_name():
    f, kernel = torch.rand(1, 1, 5, 8, 9).double(), torch.ones(3, 3, 3).double() / 27
    u, solver, spacing = Variable("u"), PrimalDualSolver(tol=1e-9, compile=False), (2, 0.5, 0.5)
    smoothness = TV(u, 0.02, ndim=3, spacing=spacing)
    denoise = models.Denoise(0.02, ndim=3, solver=solver, spacing=spacing)
    assert_close(denoise(f), solver(SquaredL2(u - f) + smoothness, f), rtol=0, atol=1e-3)
    options = {"spacing": spacing, "nonnegative": True, "background": 0.45, "boundary": "circular"}
    found = models.Deconvolve(0.02, ndim=3, solver=solver, **options)(f, kernel)
    data = SquaredL2(Blur(kernel, "circular", 3) @ u + 0.45 - f)
    assert_close(found, solver(data + smoothness + NonNegative(u), f), rtol=0, atol=1e-3)
    assert found.min() == 0


@pytest.mark.parametrize("background", [0, 20])
def test_beads_keep_their_light_and_regain_their_peaks(background):
    beads = torch.zeros(1, 1, 64, 64)
    beads[..., 12::20, 12::20] = 2000
    f = torch.poisson(Blur(SPOT)(beads).relu() + background)
    found = models.Deconvolve(fidelity="poisson", background=background)(f, SPOT)
    assert found.min() >= 0
    assert found[beads > 0].mean() > 800
    assert found.sum() == pytest.approx(beads.sum().item(), rel=0.06)


@pytest.mark.parametrize("strength", [1, 5])
def test_smoothing_gives_beads_on_a_bright_sky_no_false_light(strength):
    beads = torch.zeros(8, 1, 64, 64)
    beads[..., 12::20, 12::20] = 2000
    f = torch.poisson(Blur(SPOT)(beads).relu() + 100)
    found = models.Deconvolve(fidelity="poisson", background=100, strength=strength)(f, SPOT)
    near = F.max_pool2d(beads, 9, 1, 4) > 0
    assert found[near].sum() == pytest.approx(beads.sum().item(), rel=0.035)


def test_a_small_blurred_image_without_noise_is_not_taken_for_grain():
    scene = torch.tensor(skimage.data.astronaut()[None, None, 100:140, 200:248, 1]) / 255
    f = Blur(kernel := gaussian(13, 1.5).float())(scene)
    assert psnr(models.Deconvolve()(f, kernel), scene) > psnr(f, scene) + 2


def test_a_clipped_highlight_does_not_ring():
    scene, kernel = 0.6 * photo(), torch.eye(9) / 9
    scene[..., 40:46, 44:52] = 30
    f = (Blur(kernel, "valid")(scene) + 0.003 * torch.randn(88, 88)).clamp(max=1)
    found, truth = models.Deconvolve()(f, kernel), scene[..., 4:-4, 4:-4]
    is_far = F.max_pool2d(truth, 13, 1, 6) < 1
    assert psnr(found[is_far], truth[is_far]) > 30


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_a_widefield_stack_beats_richardson_lucy(boundary):
    counts, psf, truth = widefield.recording((16, 32, 32), 200, wraps=boundary == "circular")
    found = models.Deconvolve(ndim=3, fidelity="poisson", boundary=boundary)(counts, psf)
    theirs = widefield.correlation(widefield.richardson_lucy(counts, psf), truth)
    assert found.min() >= 0
    assert widefield.correlation(found.numpy(), truth) > theirs


def test_a_noisy_burst_beats_shift_and_add():
    scene, shifts = photo(), [(0, 1), (1, 0), (0, 0), (1, 1), (-1, 0)]
    frames = F.avg_pool2d(torch.cat([scene.roll(shift, (2, 3)) for shift in shifts]), 2)
    frames = frames + 0.05 * torch.randn_like(frames)
    large = F.interpolate(frames, scale_factor=2, mode="bicubic")
    added = sum(x.roll((-i, -j), (1, 2)) for x, (i, j) in zip(large, shifts, strict=True)) / 5
    assert psnr(plain(models.MultiFrameSuperResolve(2))(frames), scene) > psnr(added, scene) + 1
    assert psnr(plain(models.SuperResolve(2))(frames[2]), scene) > psnr(large[2], scene) + 1


def test_stereo_fills_a_plain_area_at_a_negative_disparity():
    scene = (skimage.data.gravel()[:96, :140] / 255).astype("f4")
    scene[16:80, 30:110] = 0.5
    noise = np.random.default_rng(0).normal(0, 0.004, (2, 96, 128)).astype("f4")
    left, right = scene[:, 5:133] + noise[0], scene[:, :128] + noise[1]
    found = models.Stereo(3, min_disparity=-8)(left, right)
    assert ((found + 5).abs() < 1.5).float().mean() > 0.95


@pytest.mark.parametrize("count", [2, 6000])
def test_a_clipped_neighbour_changes_nothing(count):
    kernel = torch.ones(3, 3) / 9
    f = Blur(kernel)(photo(size=12)) + 0.01 * torch.randn(12, 12)
    model = models.Deconvolve(0.01, solver=PrimalDualSolver(count, None))
    assert_close(model(torch.cat([f, f.clamp(max=f.median())]), kernel)[:1], model(f, kernel))
