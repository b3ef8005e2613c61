"""Counts of light, the roughness, and PSFs from the optics."""

import itertools

import numpy as np
import pytest
import torch
from model_table import plain, widefield
from reference import gaussian, psnr
from scipy import integrate, ndimage, signal, special
from torch.testing import assert_close

from torchpd import ConicSolver, LearnedSteps, PrimalDualSolver, Variable, models
from torchpd.models import microscope_psf
from torchpd.operators import Blur, Hessian
from torchpd.solvers import richardson_lucy
from torchpd.terms import KL, L21, TV, Roughness, SquaredL2

u, SPOT = Variable("u"), gaussian(13, 1.6).float()


def test_roughness_is_the_squared_gradient_of_the_root():
    x = torch.rand(2, 3, 4, 5).double()
    down, across = (x.sqrt().diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    assert_close(Roughness(u, 3, spacing=(2, 1))(x), 3 * (down / 4 + across))
    assert Roughness(u)(x - 1).isinf().all()


@pytest.mark.parametrize("boundary", ["circular", "unknown"])
def test_multiplicative_steps_reach_the_conic_minimiser(boundary, monkeypatch):
    monkeypatch.setattr(richardson_lucy, "_SHORT_MOVE", 1e-6)
    kernel, known = torch.rand(3, 3, 3).double(), torch.rand(4, 5, 6) > 0.1
    kernel, f = (
        kernel / kernel.sum(),
        torch.poisson(3 + 40 * torch.rand(1, 1, 4, 5, 6) ** 3).double(),
    )
    options = {"ndim": 3, "boundary": boundary, "spacing": (2, 1, 1), "background": 2.0}
    found = models.Deconvolve(0.05, "poisson", "roughness", **options)(f, kernel, known)
    blur, rim = (
        (Blur(kernel, "valid", 3), 1) if boundary == "unknown" else (Blur(kernel, boundary, 3), 0)
    )
    energy = KL(blur @ u + 2, f, known.double()) + Roughness(u, 0.05, 3, (2, 1, 1))
    expected = ConicSolver()(energy, torch.nn.functional.pad(f, [rim] * 6))
    assert_close(found, torch.nn.functional.pad(expected, [-rim] * 6), rtol=2e-3, atol=0.02)


def test_a_flat_image_has_the_same_picture_with_and_without_gradients():
    scene = torch.zeros(1, 1, 24, 24)
    scene[..., 6:14, 5:19], scene[..., 19, 7] = 60, 500
    f, model = torch.poisson(Blur(SPOT)(scene + 5)), plain(models.Deconvolve(fidelity="poisson"))
    quick, exact = model(f, SPOT), model(f.requires_grad_(), SPOT)
    assert (quick - exact).norm() < 0.25 * (quick - scene).norm()
    assert torch.autograd.grad(exact.square().sum(), f)[0].isfinite().all()


@pytest.mark.parametrize("scene", [widefield.filaments, widefield.beads, widefield.nuclei])
def test_dim_objects_come_out_as_well_as_by_richardson_lucy(scene):
    shape, random = (16, 48, 48), np.random.default_rng(0)
    psf = microscope_psf(shape, (0.3, 0.11, 0.11), 1.2, 0.55, 1.33)
    truth = torch.tensor(ndimage.gaussian_filter(scene(shape, random), 0.6))
    light = Blur(psf, "circular", 3)(truth[None, None])[0, 0].relu()
    f = torch.poisson(150 * light / light.max())
    model = models.Deconvolve(fidelity="poisson", ndim=3, boundary="circular")
    theirs = widefield.correlation(widefield.richardson_lucy(f.numpy(), psf.numpy()), truth.numpy())
    found = model(f, psf)
    assert widefield.correlation(found.numpy(), truth.numpy()) > theirs - 0.005
    # The weight follows the photons, whatever a camera multiplies them by.
    assert_close(model(37 * f, psf) / 37, found, rtol=0, atol=1e-3 * found.max())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"weight": 0.02}, "tv"),
        ({"learnable": True}, "roughness"),
        ({"solver": PrimalDualSolver(5, None)}, "roughness"),
        ({"solver": PrimalDualSolver(5, None, LearnedSteps(5))}, "roughness"),
    ],
)
def test_only_a_weight_changes_the_regulariser_of_counts(options, expected):
    f, kernel = torch.poisson(30 * torch.rand(9, 9)), torch.ones(3, 3) / 9
    kinds = (
        models.Deconvolve(fidelity="poisson", regularizer=r, **options) for r in (None, expected)
    )
    assert torch.equal(*(plain(kind)(f, kernel) for kind in kinds))


def test_each_spot_keeps_its_flux_in_each_channel():
    fluxes = torch.tensor([[3e3, 3e4, 8e3], [2e4, 3e3, 8e3]])
    scene = torch.zeros(1, 2, 48, 96)
    scene[0, :, 24, 16::32] = fluxes
    f = torch.poisson(Blur(SPOT)(scene).relu() + 80)
    found = models.Deconvolve(fidelity="poisson", background=80)(f, SPOT)[0, :, 20:29]
    assert_close(found.unfold(2, 9, 1)[:, :, 12::32].sum((1, 3)), fluxes, rtol=0.1, atol=0)


@pytest.mark.parametrize("regularizer", ["tv", "roughness"])
@pytest.mark.parametrize("kernel", [None, SPOT])
def test_counts_may_have_read_noise(kernel, regularizer):
    scene = torch.zeros(1, 1, 48, 48)
    scene[..., 10:30, 14:36] = 80
    f = torch.poisson(scene if kernel is None else Blur(kernel)(scene).relu())
    f = f + 4 * torch.randn_like(f)
    kind, more = (models.Denoise, []) if kernel is None else (models.Deconvolve, [kernel])
    found = plain(kind(None, "poisson", regularizer))(f, *more)
    assert found.min() >= 0
    assert psnr(found, scene) > psnr(f, scene) + 3
    assert found[..., 14:26, 18:32].mean().item() == pytest.approx(80, rel=0.05)


def test_hessian_is_tv_and_the_norm_of_the_hessian():
    f, solver = torch.rand(1, 2, 7, 8).double(), PrimalDualSolver(tol=1e-9, compile=False)
    energy = SquaredL2(u - f) + TV(u, 0.05) + L21(Hessian() @ u, 0.025, dim=(1, 2))
    found = models.Denoise(0.1, regularizer="hessian", solver=solver)(f)
    assert_close(found, ConicSolver()(energy, f), rtol=0, atol=1e-3)


def test_a_star_gets_no_dark_ring_and_keeps_its_light():
    scene = torch.zeros(1, 1, 48, 48)
    scene[..., 20, 20] = 1e7
    f = torch.poisson(Blur(SPOT)(scene).relu() + 100)
    found = models.Deconvolve()(f, SPOT)
    assert found.min() > 90
    assert found.max() > 2 * f.max()
    assert_close(found.sum(), f.sum(), rtol=0.01, atol=0)


def test_hot_pixels_are_left_out_and_stars_are_not():
    scene = 1e4 * (torch.rand(1, 1, 96, 96) < 0.003)
    f = torch.poisson(Blur(SPOT)(scene).relu() + 500)
    is_hot = (torch.rand_like(f) < 0.002) & (f < 550)
    found, clean = (models.Deconvolve()(x, SPOT) for x in (f + 2e4 * is_hot, f))
    assert (found - clean).abs().max() < 0.1 * (clean.max() - 500)
    assert found[scene > 0].mean() > 1.2 * f[scene > 0].mean()


def test_a_volumes_psf_is_centred_where_the_model_chooses():
    psf, scene = models.gaussian_kernel([1.5, 1.2, 1.2]), torch.zeros(1, 1, 16, 24, 24)
    scene[0, 0, 8, 12, 12] = 1e5
    f = torch.poisson(Blur(psf, ndim=3)(scene).relu() + 10)
    assert models.Deconvolve(ndim=3)(f, psf[2:, :-2, 2:]).argmax() == scene.argmax()


@pytest.mark.parametrize("peak", [4, 30])
def test_a_dim_stack_beats_the_best_gaussian(peak):
    spots = (np.random.default_rng(0).random((16, 64, 64)) < 0.002).astype("f4")
    truth = ndimage.gaussian_filter(spots, (2, 1.5, 1.5))
    truth = peak * (truth / truth.max() + 0.1)
    f = np.random.default_rng(1).poisson(truth).astype("f4")
    widths = itertools.product((0.5, 1, 1.5, 2, 3), (0.7, 1, 1.4, 2))
    best = min((ndimage.gaussian_filter(f, (a, b, b)) - truth).std() for a, b in widths)
    found = models.Denoise(ndim=3)(f).numpy()
    assert (found - truth).std() < best
    assert found.sum() == pytest.approx(f.sum(), rel=0.01)


def test_the_focal_plane_is_the_airy_pattern():
    found = microscope_psf((1, 201), (0.005, 0.005), 1.2, 0.5, 1.33)[0]
    x = 2 * np.pi * 1.2 / 0.5 * 0.005 * np.arange(1, 101)
    np.testing.assert_allclose(found[101:] / found[100], (2 * special.j1(x) / x) ** 2, atol=4e-3)


def test_a_widefield_psf_agrees_with_the_transform_of_its_pupil():
    fine = widefield.psf((9, 640, 640), 1.2, 0.52, (0.2, 0.02, 0.02))[:, 268:373, 268:373]
    expected = fine.reshape(9, 21, 5, 21, 5).sum((2, 4))
    found = microscope_psf((9, 21, 21), (0.2, 0.1, 0.1), 1.2, 0.52, 1.33)
    np.testing.assert_allclose(found, expected / expected.sum(), atol=0.015 * found.max())


def test_a_mismatched_sample_gives_gibson_and_lannis_axis():
    found = microscope_psf((161, 1, 1), (0.02, 1e-3, 1e-3), 1.25, 0.6, 1.515, 1.33, 6.0).flatten()
    rings, z = np.linspace(0, 1.25, 2001), np.arange(-600, 0)[:, None] * 0.02
    path = 6 * np.sqrt(1.33**2 - rings**2) + z * np.sqrt(1.515**2 - rings**2)
    axis = abs(integrate.simpson(np.exp(2j * np.pi * path / 0.6) * rings)) ** 2
    # The stage moves towards the source as z grows, so the path in the oil shortens.
    start = signal.correlate(axis[::-1], found, "valid").argmax()
    expected = axis[::-1][start : start + 161]
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.02)
    assert found.argmax() == 80


def test_a_pinhole_goes_from_the_square_to_the_lasers_own_psf():
    given = (7, 15, 15), (0.2, 0.03, 0.03), 1.3, 0.52
    wide, laser = microscope_psf(*given) ** 2, microscope_psf(*given[:3], 0.45)
    closed = microscope_psf(*given, pinhole=0.02)
    assert_close(closed, wide / wide.sum(), rtol=0, atol=0.03 * closed.max())
    opened = microscope_psf(*given, pinhole=12.0, excitation=0.45)
    assert_close(opened, laser, rtol=0, atol=0.02 * laser.max())


def test_a_psf_is_differentiable_in_its_optics():
    def psf(x):
        return microscope_psf((3, 4, 5), x[:3], *x[3:])

    x = torch.tensor([0.3, 0.1, 0.11, 1.2, 0.52, 1.5, 1.4, 2.0, 0.9, 0.48], dtype=torch.float64)
    assert torch.autograd.gradcheck(psf, x.requires_grad_(), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wavelength": 520}, "in micrometres"),
        ({"immersion": 1.0}, "below the immersion's index"),
        ({"na": -1}, "na must be one positive number"),
        ({"spacing": (0.1, 0.1)}, "must have 3 sizes"),
    ],
)
def test_impossible_optics_are_refused(options, message):
    usual = {"shape": (3, 5, 5), "spacing": (0.2, 0.1, 0.1), "na": 1.4, "wavelength": 0.5}
    with pytest.raises(ValueError, match=message):
        microscope_psf(**usual | options)
