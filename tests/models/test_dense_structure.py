"""Structure that fills the image, and so looks like noise."""

import numpy as np
import pytest
import skimage.data
import torch
from model_table import noisy, plain
from reference import gaussian, psnr
from scipy import ndimage

from torchpd import models
from torchpd.models.images.tone import SRGB
from torchpd.models.kernels.blind import curve
from torchpd.operators import Blur


def smooth(x, sigma):
    return torch.tensor(ndimage.gaussian_filter(x.float(), sigma))


@pytest.mark.parametrize("sign", [1, -1])
def test_packed_blobs_are_no_noise(sign):
    atoms = sign * smooth(torch.rand(12, 48, 48) < 0.04, 1.1)
    assert (plain(models.Denoise(ndim=3))(atoms) - atoms).std() < 0.02 * atoms.std()
    assert models.estimate_noise(noisy(atoms, 0.004), 3).item() == pytest.approx(0.004, rel=0.2)


def test_a_crowded_star_field_keeps_its_light():
    sky = 2 + smooth((torch.rand(128, 128) < 0.06) * 8 / torch.rand(128, 128).clamp(min=1e-3), 1)
    f = torch.poisson(30 * sky) / 30
    found = plain(models.Denoise())(f)
    assert found.sum().item() == pytest.approx(f.sum().item(), rel=1e-4)
    assert (found - sky).std() < 2 * (f - sky).std()


def test_another_frame_tells_a_smooth_structure_from_grain():
    tissue, model = smooth(torch.randn(96, 96), 1), plain(models.Denoise())
    first, second = noisy(tissue, 0.03), noisy(tissue, 0.03)
    assert psnr(model(first, repeat=second), tissue) > psnr(first, tissue)


def test_a_copy_or_a_moved_frame_changes_nothing():
    f = noisy(torch.tensor(skimage.data.camera()[100:164, 200:264]) / 255, 0.05)
    model = plain(models.Denoise())
    assert torch.equal(model(f, repeat=f), model(f))
    assert torch.equal(model(f, repeat=f.roll(9, 0)), model(f))
    with pytest.raises(ValueError, match="same shape"):
        model(f, repeat=f[1:])


@pytest.mark.parametrize("kernel", [gaussian(7, 1.0).float(), torch.ones(1, 5) / 5])
def test_texture_under_a_mild_blur_is_no_noise(kernel):
    gravel = torch.tensor(skimage.data.gravel()[None, None, :96, :96] / np.float32(255))
    f, model = noisy(Blur(kernel)(gravel), 0.005), models.Deconvolve(boundary="reflect")
    weights = (3e-5, 1e-4, 3e-4, 1e-3)
    best = max(psnr(models.Deconvolve(w, boundary="reflect")(f, kernel), gravel) for w in weights)
    assert psnr(model(f, kernel), gravel) > best - 1.5


def test_noise_that_a_camera_has_smoothed_is_not_taken_for_texture():
    gravel = torch.tensor(skimage.data.gravel()[None, None, :128, :128] / np.float32(255))
    shake, line = torch.eye(7) / 7, torch.tensor([0.2, 0.6, 0.2])
    f = Blur(line.outer(line))(noisy(Blur(shake)(gravel), 0.01))
    model = models.Deconvolve(boundary="reflect")
    weights = (1e-4, 3e-4, 1e-3, 3e-3)
    best = max(psnr(models.Deconvolve(w, boundary="reflect")(f, shake), gravel) for w in weights)
    assert psnr(model(f, shake), gravel) > best - 0.3


@pytest.mark.parametrize("period", [7, 30, 120])
def test_a_wave_is_not_cut_into_stairs(period):
    wave = (torch.arange(600) * (2 * torch.pi / period)).sin()[None, None] / 2
    kernel = models.gaussian_kernel([0.8])
    f = noisy(Blur(kernel, ndim=1)(wave), 0.02)
    assert psnr(models.Deconvolve(ndim=1)(f, kernel), wave) > psnr(f, wave)
    f = noisy(wave, 0.02)
    assert psnr(models.Denoise(ndim=1)(f), wave) > psnr(f, wave) - 0.3


@pytest.mark.parametrize("gamma", [1, "srgb"])
def test_a_tone_curve_is_not_taken_where_it_only_brings_out_grain(gamma, monkeypatch):
    monkeypatch.setattr(curve, "lead_of_light", lambda *given: 1.0)
    stars = 8 * smooth(torch.rand(128, 128) < 0.004, 1.2).clamp(max=0.1) + 0.03
    blur = Blur(kernel := models.disc_kernel(3))
    f = blur(stars[None, None]) if gamma == 1 else SRGB.values(blur(SRGB.light(stars[None, None])))
    f = (255 * noisy(f, 0.015)).round().clamp(0, 255).byte()
    told = max(psnr(models.Deconvolve(gamma=x)(f, kernel), stars) for x in (1, "srgb"))
    assert psnr(models.Deconvolve()(f, kernel), stars) > told - 1


@pytest.mark.parametrize("labels", [2, 6, 24])
def test_noise_that_all_labels_share_is_smoothed_away(labels):
    truth, means = torch.arange(96).expand(96, -1) // 32 % labels, torch.linspace(0, 1, labels)
    costs = models.costs_from_means(noisy(means[truth * (labels // 3 or 1)], 0.08), means)
    found = models.Segment()(costs).argmax(0)
    assert (found == truth * (labels // 3 or 1)).float().mean() > 0.95
