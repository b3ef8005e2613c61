"""The noise estimate, and the rules that lead from it to each default."""

import pytest
import situations
import skimage.data
import torch
import torch.nn.functional as F
from model_table import noisy, photo, plain
from pretend import pretended
from reference import psnr
from scipy import ndimage
from torch.testing import assert_close

from torchpd import fusion, models
from torchpd.models.estimation.noise import measure_noise

COFFEE = torch.tensor(skimage.data.coffee()[None, 60:188, 200:328]).permute(0, 3, 1, 2) / 255
ROWS, COLUMNS = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
PATTERNS = {
    "fur": lambda: F.avg_pool2d(torch.tensor(skimage.data.chelsea()[None, :288, :288, 1]) / 255, 3),
    "print": lambda: F.avg_pool2d(torch.tensor(skimage.data.page()[None, :, :192]) / 255, 2),
    "screen": lambda: ((ROWS / 0.8).cos() + (COLUMNS / 0.8).cos() > ROWS / 48 - 1).float()[None],
    "bars": lambda: torch.rand(1, 1, 96).round().expand(1, 96, 96),
    "mosaic": lambda: COFFEE[0, :, :96, :96].gather(0, (ROWS % 2 + COLUMNS % 2)[None]),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_fine_pattern_is_no_noise_and_hides_none(name):
    clean, model = PATTERNS[name](), plain(models.Denoise())
    assert models.estimate_noise(clean) < 3 / 255
    assert psnr(model(clean), clean) > 45
    f = noisy(clean, 0.05)
    assert models.estimate_noise(f).item() == pytest.approx(0.05, rel=0.25)
    assert psnr(model(f), clean) > psnr(f, clean)


@pytest.mark.parametrize("shape", [(3, 1, 500), (3, 3, 30, 41), (3, 1, 5, 20, 20)])
def test_each_sample_is_measured_alone_whatever_its_offset_and_gain(shape):
    f, ndim = noisy(torch.randn(shape).cumsum(-1), 0.7).double(), len(shape) - 2
    gains = torch.tensor([1e-6, 1, 1e7]).double()
    alone = torch.cat([models.estimate_noise(x[None], ndim) for x in f])
    changed = (f + 300) * gains.view(3, *[1] * (f.ndim - 1))
    assert_close(models.estimate_noise(changed, ndim) / gains, alone)


def test_its_gradient_is_that_of_finite_differences():
    f = noisy(photo(size=20), 0.05).double().requires_grad_()
    assert torch.autograd.gradcheck(models.estimate_noise, f, fast_mode=True)


def test_it_finds_the_correlation_and_how_the_noise_follows_the_signal():
    smooth = torch.tensor(ndimage.gaussian_filter(torch.randn_like(COFFEE), 0.8, axes=(2, 3)))
    white, correlated = (measure_noise(f) for f in (noisy(COFFEE, 0.04), COFFEE + smooth / 10))
    assert white.correlation < 1.1 < 3 < correlated.correlation
    assert not white.profile.any()
    counted = measure_noise(7 * torch.poisson(200 * photo()))
    assert counted.gain.item() == pytest.approx(7, rel=0.15)
    assert (counted.profile.diff() > 0).all()


def test_it_takes_few_launches_on_a_gpu():
    f = noisy(photo(size=64), 0.05)
    with pretended("cuda") as device, torch.no_grad():
        found = models.estimate_noise(f.to("cuda")).cpu()
    assert device.counts["launches"] < 100
    assert_close(found, models.estimate_noise(f))


def test_spots_on_a_ground_of_single_photons_beat_a_gaussian_filter():
    light = 0.4 + ndimage.gaussian_filter((torch.rand(96, 96) < 0.001) * 180.0, 1.4)
    counts = torch.poisson(light := torch.tensor(light))
    filtered = torch.tensor(ndimage.gaussian_filter(counts, 1))
    assert psnr(plain(models.Denoise(fidelity="poisson"))(counts), light) > psnr(filtered, light)


def test_the_stars_of_a_cluster_keep_their_height():
    is_star = torch.rand(128, 128) < 0.003
    stars = torch.tensor(ndimage.gaussian_filter(is_star * 3e3 * 100 ** torch.rand(128, 128), 1.3))
    f = torch.poisson(1000 + stars)
    found = plain(models.Denoise())(f) - 1000
    assert (found / stars)[is_star].min() > 0.4
    assert (found - stars).std() < 0.8 * (f - stars).std()


def test_an_offset_does_not_change_an_enlargement():
    f, model = noisy(F.avg_pool2d(photo(), 2), 0.01), plain(models.SuperResolve(2))
    assert_close(model(f + 1) - 1, model(f), rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_default_call_does_no_harm_in_a_drawn_situation(seed):
    with fusion.plain():
        found = situations.outcomes(situations.FIRST_SEED - 1 - seed)
    assert min(outcome.gain for outcome in found) > -situations.HARM
