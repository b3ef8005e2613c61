"""The models' stop."""

from unittest import mock

import pytest
import torch
from reference import gaussian, psnr, rand, whole_camera

from torchpd import ConvergenceWarning, PrimalDualSolver, Variable, models
from torchpd.operators import Blur
from torchpd.solvers import solve as solving
from torchpd.solvers.termination.picture import ringing
from torchpd.terms import TV, SquaredL2


def counted(model, *given):
    with mock.patch.object(solving, "conclude", wraps=solving.conclude) as conclude:
        return model(*given), conclude.call_args.args[0].iterations().tolist()


def shot(kernel, sigma=0.01):
    scene, margin = whole_camera(4), len(kernel) // 2
    f = Blur(kernel, "valid")(scene)
    return f + sigma * torch.randn_like(f), kernel, scene[..., margin:-margin, margin:-margin]


KERNELS = {"Gaussian": gaussian(11, 1.5).float(), "diagonal": torch.eye(11) / 11}


@pytest.mark.parametrize(
    "options", [{}, {"regularizer": "tgv"}, {"fidelity": "poisson", "regularizer": "tv"}]
)
@pytest.mark.parametrize("name", KERNELS)
def test_the_picture_is_as_good_and_comes_sooner(name, options):
    f, kernel, truth = shot(KERNELS[name])
    early, (few,) = counted(models.Deconvolve(**options), f.relu(), kernel)
    exact, (many,) = counted(
        models.Deconvolve(solver=PrimalDualSolver(), **options), f.relu(), kernel
    )
    assert psnr(early, truth) > psnr(exact, truth) - 0.1
    # On so small an image, counts and the border of a long shake take as long as the energy.
    assert few <= (many / 2 if name == "Gaussian" and "fidelity" not in options else many)


def test_a_tol_or_a_gradient_gets_the_minimiser():
    f, kernel, _ = shot(KERNELS["diagonal"])
    given, assigned = models.Deconvolve(solver=PrimalDualSolver()), models.Deconvolve()
    assigned.solver.tol = 1e-4
    assert torch.equal(assigned(f, kernel), given(f, kernel))
    f = f[..., :16, :16].requires_grad_()
    exact = models.Denoise(0.05, solver=PrimalDualSolver(tol=1e-10))(f.double())
    careful, rough = ((models.Denoise(0.05)(x) - exact).abs().max() for x in (f, f.detach()))
    assert careful < rough / 3


def test_each_sample_stops_by_itself_in_any_units():
    (f, kernel, _), (other, *_) = shot(KERNELS["diagonal"], 0.003), shot(KERNELS["diagonal"], 0.05)
    alone = [counted(models.Deconvolve(), x, kernel)[1][0] for x in (f, other)]
    assert alone[0] > alone[1]
    assert counted(models.Deconvolve(), torch.cat([1024 * f, other / 1024]), kernel)[1] == alone


def test_a_hot_pixel_does_not_end_the_solve():
    f, kernel, truth = shot(KERNELS["Gaussian"])
    f[..., 20, 20] = 5
    early, exact = (models.Deconvolve(solver=s)(f, kernel) for s in (None, PrimalDualSolver()))
    early, exact, truth = (x[..., 40:, 40:] for x in (early, exact, truth))
    assert psnr(early, truth) > psnr(exact, truth) - 0.1


def test_a_sample_without_numbers_is_reported_at_once():
    f = torch.cat([rand(1, 1, 12, 12), torch.full((1, 1, 12, 12), torch.nan)])
    with pytest.warns(ConvergenceWarning, match="sample 1: non-finite input"):
        assert counted(models.Denoise(0.1), f)[1][1] == 6


def test_ringing_is_one_for_a_gaussian_and_grows_with_a_box():
    assert ringing(gaussian(41, 4.0)[None, None], 2) == pytest.approx(1, abs=0.02)
    for n in (9, 21):
        assert ringing(torch.ones(1, 1, n), 1) == pytest.approx(2 * (n**2 - 1) / 12 * 2 / n)


def test_any_energy_can_stop_at_its_picture():
    x, u = whole_camera(4), Variable("u")
    blur = Blur(torch.eye(9) / 9)
    energy = SquaredL2(blur @ u - blur(x) - 0.01 * torch.randn_like(x)) + TV(u, 1e-3)
    soon, exact = (PrimalDualSolver(tol=tol).solve(energy, blur(x)) for tol in ("picture", 1e-4))
    assert soon.converged.all()
    assert soon.iterations <= 58 < exact.iterations
    assert psnr(soon.x, x) > psnr(exact.x, x) - 0.1
