"""Photographs as cameras save them: the strength, JPEG, tone curves, scales and exposure."""

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from model_table import MODELS, SHAKE, as_jpeg, make, noisy, photo, plain
from reference import gaussian, psnr
from torch.testing import assert_close

from torchpd import models
from torchpd.models.images.tone import curve_of
from torchpd.models.kernels.shapes import zoomed_kernel
from torchpd.operators import Blur

FACE = torch.tensor(skimage.data.astronaut()[None, 60:180, 160:280]).permute(0, 3, 1, 2) / 255
RESTORATIONS = [name for name in MODELS if name.startswith(("De", "In", "Su", "Mu"))]


@pytest.mark.parametrize("name", RESTORATIONS)
def test_strength_is_a_factor_on_the_automatic_weight(name):
    (strong, inputs), (learnable, _) = make(name, strength=3), make(name, learnable=True)
    usual = learnable(*inputs)
    learnable.log_gain.data = torch.tensor(3.0).double().log()
    assert_close(strong(*inputs), learnable(*inputs))
    assert not torch.allclose(strong(*inputs), usual)
    strong.strength = 1
    assert_close(strong(*inputs), usual)


@pytest.mark.parametrize("strength", [-1, float("nan"), "2"])
def test_a_bad_strength_is_refused(strength):
    with pytest.raises(ValueError, match="strength"):
        models.Denoise(strength=strength)


@pytest.mark.parametrize("quality", [60, 85])
@pytest.mark.parametrize("scene", [photo(size=128), FACE], ids=["grey", "colour"])
def test_the_weight_allows_for_jpeg(scene, quality):
    exact = Blur(SHAKE, "valid")(scene)
    f, exact = (x[..., 3:, 5:] for x in (as_jpeg(noisy(exact, 0.004), quality), exact))
    assert 0.5 < models.estimate_noise(f) / (f - exact).std() < 1.5
    weak, usual, strong = (
        psnr(plain(models.Deconvolve(strength=k))(f, SHAKE), scene[..., 10:-7, 12:-7])
        for k in (0.1, 1, 10)
    )
    assert usual > max(weak, strong)


@pytest.mark.parametrize(("gamma", "grey"), [("srgb", 0.21404114), (2.2, 0.21763764)])
def test_a_tone_curve_has_its_values_its_inverse_and_a_finite_slope(gamma, grey):
    curve, x = curve_of(gamma), torch.tensor([-0.1, 0, 0.01, 0.5, 1], requires_grad=True)
    assert_close(curve.light(x)[3:], torch.tensor([grey, 1]))
    back = curve.values(curve.light(x))
    assert_close(back, x)
    assert_close(torch.autograd.grad(back.sum(), x)[0], torch.ones(5))


def in_light(camera, scene):
    return noisy(camera(scene**2.2) ** (1 / 2.2), 0.004)


def burst(scene, camera=lambda x: F.avg_pool2d(x, 2)):
    shifts = (0, 1), (1, 0), (0, 0), (1, 1), (-1, 2)
    return torch.stack([camera(scene.roll(shift, (2, 3))) for shift in shifts], 1)


@pytest.mark.parametrize("regularizer", ["tv", "learned"])
def test_gamma_undoes_a_shake_in_linear_light(regularizer):
    f, truth = in_light(Blur(SHAKE, "valid"), FACE), FACE[..., 7:-7, 7:-7]
    without, found = (
        psnr(plain(models.Deconvolve(regularizer=regularizer, gamma=gamma))(f, SHAKE), truth)
        for gamma in (None, "srgb")
    )
    assert found > without + 3


@pytest.mark.parametrize("kind", [models.SuperResolve, models.MultiFrameSuperResolve])
def test_gamma_helps_to_enlarge(kind):
    lens, scene = Blur(gaussian(9, 1.2).float()), photo(size=64)
    frames = burst(scene, lambda x: in_light(lambda x: F.avg_pool2d(lens(x), 2), x))
    f = frames[:, 2] if kind is models.SuperResolve else frames
    without, found = (psnr(plain(kind(2, blur=1.2, gamma=g))(f), scene) for g in (None, 2.2))
    assert found > without + 0.5


def test_a_bad_gamma_or_range_is_refused():
    with pytest.raises(ValueError, match="srgb"):
        models.SuperResolve(2, gamma="rec709")
    with pytest.raises(ValueError, match="white is 1"):
        models.Deconvolve(gamma="srgb")(255 * FACE, SHAKE)


@pytest.mark.parametrize(("scale", "size"), [(1.5, (31, 45)), (1.1, (23, 33)), (2.0, (42, 60))])
def test_any_scale_keeps_the_places_of_things(scale, size):
    def places(*size):
        return torch.stack(torch.meshgrid(*map(torch.arange, size), indexing="ij")) + 0.5

    centre = torch.tensor([12.3, 20.6])
    f = torch.exp(-(places(21, 30) - centre[:, None, None]).square().sum(0) / 8)
    for found in (
        plain(models.SuperResolve(scale, blur=0.5))(f),
        plain(models.MultiFrameSuperResolve(scale))(f.expand(3, -1, -1), torch.zeros(3, 2, *size)),
    ):
        assert found.shape == size
        middle = (places(*size) * found**2).sum((1, 2)) / (found**2).sum()
        assert_close(middle, scale * centre, rtol=0, atol=0.05)


def test_a_scale_of_one_and_a_half_beats_bicubic():
    scene, lens = photo(), Blur(gaussian(7, 0.8).float())
    f = F.avg_pool2d(F.interpolate(lens(scene), scale_factor=2), 3)
    found, bicubic = (
        plain(models.SuperResolve(1.5, blur=0.8))(f),
        F.interpolate(f, 96, None, "bicubic"),
    )
    assert psnr(found, scene) > psnr(bicubic, scene) + 2


@pytest.mark.parametrize("zoom", [0.4, 1, 1.7])
def test_a_zoomed_gaussian_is_a_gaussian(zoom):
    found = zoomed_kernel(gaussian(41, 4.0), [zoom, zoom])
    assert_close(found, gaussian(len(found), 4.0 * zoom), rtol=0, atol=0.02 * found.max())


@pytest.mark.parametrize("spread", [0.05, 0.5])
def test_a_burst_allows_for_exposure_and_white_balance(spread):
    scene = FACE[..., 30:94, 30:94]
    frames, gains = noisy(burst(scene), 0.005), (spread * torch.randn(5, 3, 1, 1)).exp()
    model, gains = plain(models.MultiFrameSuperResolve(2)), gains / gains[2]
    assert psnr(model(gains * frames), scene) > psnr(model(frames), scene) - 0.2
