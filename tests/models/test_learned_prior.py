"""The unrolled network: on a user's operators, and on pictures as cameras make them."""

import pytest
import torch
import torch.nn.functional as F
from cases import u
from model_table import COLOUR, GREY, SHAKE, as_jpeg, learned, noisy, photo, plain
from reference import gaussian, psnr, rand
from torch.testing import assert_close

from torchpd import ConicSolver, PrimalDualSolver, models
from torchpd.models.estimation.clipping import trust_beside
from torchpd.models.kernels.grid import Grid
from torchpd.operators import Blur, Downsample, Fourier, LinearMap, Multiply, Radon
from torchpd.solvers.half_quadratic import DataStep
from torchpd.terms import KL, TV, Box, Equal, NonNegative, Prior, SquaredL2

PRIOR = models.LearnedPrior()
ROWS = (torch.arange(64)[:, None] % 3 == 0) | (torch.fft.fftfreq(64)[:, None].abs() < 0.08)
LINE = torch.linspace(-1, 1, 64)
COILS = torch.stack([(2j * k * LINE - (LINE[:, None] - k) ** 2).exp() for k in (-1, 0, 1)])
# name: (operator, scene, noise, a good weight of TV)
SCANNERS = {
    "CT": (Radon(torch.arange(0, 180, 9)), GREY, 0.1, 0.15),
    "MRI": (Multiply(ROWS) @ Fourier(), GREY, 0.01, 0.002),
    "coils": (
        Multiply(ROWS) @ Fourier() @ Multiply(COILS),
        GREY * (1j * LINE).exp(),
        0.01,
        0.003,
    ),
    "a user's": (LinearMap(lambda x: F.avg_pool2d(x, 3, 1)), COLOUR, 0.02, 0.005),
}


@pytest.mark.parametrize("name", SCANNERS)
def test_it_beats_tv_on_a_users_operator(name):
    A, scene, sigma, weight = SCANNERS[name]
    data, start = SquaredL2(A @ u - noisy(A(scene), sigma)), torch.zeros_like(scene)
    solver = PrimalDualSolver(300, None, compile=False)
    answers = [
        PRIOR(data, start, sigma),
        *(solver(data + TV(u, k * weight), start) for k in (1, 3)),
    ]
    found, *by_tv = (psnr(x.abs(), scene.abs()) for x in answers)
    assert found > max(by_tv) + 0.3


def test_the_units_of_the_operator_and_of_the_image_do_not_matter():
    A, scene = Downsample(2), GREY[..., :16, :16].double()
    f = noisy(A(scene), 0.02)
    first = PRIOR(SquaredL2(A @ u - f), 0 * scene, 0.02)
    assert_close(PRIOR(SquaredL2(50 * (A @ u) - 5000 * f), 0 * scene, 100) / 100, first)


def test_constraints_hold_in_the_answer():
    scene, A = GREY[..., :32, :32], Downsample(2)
    boxed = PRIOR(SquaredL2(u - noisy(scene, 0.05)) + Box(u, 0.2, 0.5), scene, 0.05)
    assert_close((boxed.min().item(), boxed.max().item()), (0.2, 0.5))
    assert_close(A(PRIOR(Equal(A @ u, A(scene)), 0 * scene, 0)), A(scene), rtol=0, atol=1e-3)


@pytest.mark.parametrize("fidelity", ["squares", "counts"])
def test_the_data_step_is_the_prox_of_the_data(fidelity):
    A, z, f = Blur(gaussian(7, 1.0), "valid"), 0.5 + rand(1, 1, 14, 14), 0.5 + rand(1, 1, 8, 8)
    data = SquaredL2(A @ u - f) if fidelity == "squares" else KL(A @ u, f)
    exact = ConicSolver()(data + SquaredL2(u - z, 0.03), z)
    found = DataStep([data, NonNegative(u)], None, False)(u, z, torch.tensor([0.03]), {"u": z})["u"]
    assert (found - exact.relu()).norm() < 0.02 * (exact - z).norm()


def test_its_denoiser_suits_prior():
    f = noisy((A := Blur(gaussian(5, 1.0).float()))(GREY), 0.03)
    energy = SquaredL2(A @ u - f) + Prior(u, PRIOR.denoise, weight=0.03**2 / 2)
    by_tv = plain(models.Deconvolve(boundary="reflect"))(f, A.kernel)
    assert psnr(PrimalDualSolver(15, None)(energy, f), GREY) > psnr(by_tv, GREY) + 0.2


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_an_offset_changes_nothing_and_other_channels_are_grey_images(channels):
    f = rand(2, channels, 11, 13)
    found = PRIOR.denoise(f, 0.2)
    assert_close(PRIOR.denoise(f + 1000, 0.2) - 1000, found)
    same = PRIOR.denoise(f[:, :1].expand_as(f), 0.2)
    assert channels == 3 or torch.allclose(same, PRIOR.denoise(f[:, :1], 0.2), atol=2e-3)


def test_the_weight_is_a_factor_on_the_noise():
    f = noisy(GREY, 0.05)
    changes = [(learned(models.Denoise, weight=k)(f) - f).std() for k in (0, 0.5, 1, 2)]
    assert changes[0] == 0 and changes == sorted(changes)


def test_a_clean_drawing_stays_as_it_is():
    drawing = F.pad(torch.ones(1, 1, 20, 30), (10, 20, 15, 25))
    assert_close(learned(models.Denoise)(drawing), drawing)


def test_dead_pixels_are_filled_while_it_denoises():
    f, known = noisy(GREY, 0.05), torch.rand(64, 64) > 0.05
    whole, holed = (learned(models.Denoise)(*given) for given in ((f,), (f * known, known)))
    assert psnr(holed, GREY) > psnr(whole, GREY) - 0.7


def gain_over_tv(f, kernel, truth):
    kinds = learned(models.Deconvolve), plain(models.Deconvolve(fidelity="l2"))
    answers = (m(f, kernel) for m in kinds)
    found, by_tv = (psnr(x.clamp(0, 1), truth.clamp(0, 1)) for x in answers)
    return found - by_tv


@pytest.mark.parametrize("fault", ["JPEG", "kernel"])
def test_it_beats_tv_where_the_model_of_the_camera_is_off(fault):
    light, kernel = photo(), SHAKE
    f = noisy(Blur(SHAKE, "valid")(light), 0.004).clamp(0, 1)
    f = as_jpeg(f, 80) if fault == "JPEG" else f
    kernel = Blur(gaussian(3, 0.5).float())(SHAKE[None, None]) if fault == "kernel" else kernel
    assert gain_over_tv(f, kernel, light[..., 7:-7, 7:-7]) > 0


def test_clipped_lamps_do_not_ring():
    light = 0.5 * photo()
    light[..., 30:32, 40:42], light[..., 60:62, 55:57] = 40, 15
    f = noisy(Blur(SHAKE, "valid")(light), 0.004).clamp(0, 1)
    found, truth = learned(models.Deconvolve)(f, SHAKE).clamp(0, 1), light[..., 7:-7, 7:-7]
    assert psnr(found, truth.clamp(0, 1)) > 29


def test_it_beats_tv_on_streaks_that_a_tone_curve_has_bent():
    light, t = 0.15 * photo(top=300, left=20) ** 2.2 + 0.02, torch.arange(13.0)
    for top, left in ((20, 25), (30, 66), (55, 45), (72, 22), (70, 70)):
        light[..., top : top + 2, left : left + 2] = 30
    # The hand slows down, so that one end of each streak clips and the other does not.
    kernel = Blur(gaussian(3, 0.5).float())(F.pad(torch.diag(0.7**t), (1,) * 4)[None, None])
    kernel = kernel / kernel.sum()
    f = noisy(Blur(kernel, "valid")(light) ** (1 / 2.2), 0.004).clamp(0, 1)
    assert gain_over_tv(f, kernel, light[..., 7:-7, 7:-7] ** (1 / 2.2)) > 0


def test_a_lamp_whose_whole_streak_is_clipped_stays_lit():
    light = 0.5 * photo()
    light[..., 30:32, 40:42] = 40
    f = noisy(Blur(SHAKE, "valid")(light), 0.004).clamp(0, 1)
    assert learned(models.Deconvolve)(f, SHAKE)[..., 23:25, 33:35].max() > 0.8


def test_a_clipped_sky_stays_white_and_is_not_taken_for_a_lamp():
    scene, blur = 1.5 * photo(top=50, left=150, size=128), Blur(SHAKE, "valid")
    f = noisy(blur(scene), 0.005).clamp(0, 1)
    assert learned(models.Deconvolve)(f, SHAKE)[..., :8, -20:].min() >= 1
    trust = trust_beside(f, (f == 1).float(), Grid(blur, [7] * 4))
    assert trust[f < 1].mean() > 0.95


def test_a_burst_through_a_lens_beats_the_default():
    lens, scene = Blur(gaussian(9, 1.5).float()), photo()
    shifts = (0, 1), (2, 0), (0, 0), (1, 2), (-1, -1)
    frames = torch.stack([F.avg_pool2d(lens(scene).roll(s, (2, 3)), 3) for s in shifts], 1)
    frames, options = noisy(frames, 0.005), {"scale": 3, "blur": 1.5}
    kind = models.MultiFrameSuperResolve
    found, default = (model(frames) for model in (learned(kind, **options), plain(kind(**options))))
    assert psnr(found, scene) > psnr(default, scene)


def test_a_burst_bears_outliers():
    shifts = (0, 1), (1, 0), (0, 0), (1, 1), (-1, 0)
    frames = torch.stack([F.avg_pool2d(GREY.roll(s, (2, 3)), 2) for s in shifts], 1)
    flows = -torch.tensor(shifts).flip(1).view(5, 2, 1, 1).expand(5, 2, 64, 64).float()
    frames[:, ::4] += 0.1 * (torch.rand_like(frames[:, ::4]) < 0.02)
    kind = models.MultiFrameSuperResolve
    found, default = (m(frames, flows) for m in (learned(kind, scale=2), plain(kind(2))))
    assert psnr(found, GREY) > psnr(default, GREY)


def test_autocast_changes_nothing():
    f, model = F.avg_pool2d(COLOUR, 2), learned(models.SuperResolve, scale=2)
    with torch.autocast("cpu", torch.bfloat16):
        found = model(f)
    assert_close(found, model(f))
