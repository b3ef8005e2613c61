"""Kernels that are made from numbers, measured, or given in any form."""

import numpy as np
import pytest
import scipy.ndimage
import torch
import torch.nn.functional as F
from model_table import GREY, SHAKE, make, noisy, plain
from torch.testing import assert_close

from torchpd import models
from torchpd.models.kernels.given import as_kernel
from torchpd.operators import Blur, VaryingBlur

OFFSETS = torch.arange(-7.0, 8)
RADII = OFFSETS[:, None].hypot(OFFSETS)
CENTRED = {
    "Gaussian": models.gaussian_kernel(1.2),
    "Gaussian, cut off": models.gaussian_kernel(2, truncate=2),
    "Gaussian, even": models.gaussian_kernel(1.2)[:-1, :-1],
    "Gaussian on a background": models.gaussian_kernel(1.2) + 0.01,
    "disc that fills its window": models.disc_kernel(7.5),
    "streak": F.pad(models.streak_kernel(9, 30), (1, 1, 2, 2)),
    "shake": SHAKE,
    "as large as an image": F.pad(models.disc_kernel(3), (28, 29, 28, 29)),
}
ODD = {
    "ring": torch.exp(-((RADII - 7) ** 2)),
    "vibration": (1 - (OFFSETS[None] / 7.1) ** 2).rsqrt(),
    "echo": torch.tensor([[1, 0, 0, 0, 0, 0, 0.5]]),
    "afterglow": 0.5 ** (OFFSETS + OFFSETS[:, None]),
    "diagonal": torch.eye(7),
    "box": torch.ones(6, 6),
}


@pytest.mark.parametrize("name", CENTRED | ODD)
def test_a_kernel_is_only_scaled_unless_its_origin_is_in_the_corner(name):
    kernel = (CENTRED | ODD)[name]
    forms = [kernel, torch.fft.ifftshift(kernel)] if name in CENTRED else [kernel]
    found = as_kernel(5000 * torch.stack(forms)[:, None], "kernel", 2)
    assert_close(found, (kernel / kernel.sum()).expand_as(found))


def test_a_random_kernel_stays_where_it_is():
    kernels = torch.rand(2000, 1, 5, 5)
    assert_close(as_kernel(kernels, "kernel", 2), kernels / kernels.sum((2, 3), True))


def test_each_model_takes_a_kernel_in_counts_with_its_origin_in_the_corner():
    kernel, f = models.gaussian_kernel(0.7), GREY[..., :16, :16].double()
    forms = kernel, (1e9 * torch.fft.ifftshift(kernel)).long()
    for name in ("Deconvolve", "Deconvolve blind"):
        assert_close(*(make(name)[0](f, k) for k in forms), rtol=0, atol=1e-5)
    varying = (VaryingBlur(k.expand(2, 2, -1, -1)) for k in forms)
    assert_close(*(make("Deconvolve")[0](f, k) for k in varying), rtol=0, atol=1e-5)
    assert_close(*(plain(models.SuperResolve(2, blur=k))(f) for k in forms), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (torch.ones(3, 3, 3) / 27, "ndim=3"),
        (torch.ones(5, 3, 3) / 45, "ndim=3"),
        (torch.zeros(3, 3), "positive sum"),
        (torch.tensor([[-1.0, 1.0]]), "positive sum"),
        (torch.full((3, 3), torch.nan), "finite"),
    ],
)
def test_what_may_not_be_a_blur_of_this_image_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        models.Deconvolve()(torch.rand(3, 8, 8), kernel)


def test_the_gaussian_is_that_of_scipy():
    point = np.pad(np.ones((1, 1, 1)), [(2, 2), (4, 4), (6, 6)])
    expected = scipy.ndimage.gaussian_filter(point, (0.5, 1, 1.5), mode="constant")
    assert_close(models.gaussian_kernel((0.5, 1, 1.5)), torch.tensor(expected).float())
    for make_kernel in (models.gaussian_kernel, models.disc_kernel, models.streak_kernel):
        with pytest.raises(ValueError, match="not negative"):
            make_kernel(-1)


def test_a_measured_psf_is_cleaned_and_centred():
    true = models.gaussian_kernel((1, 1.5, 1.5))
    bead = noisy(100 + 2e5 * F.pad(true, (14, 8, 11, 11)), 3).round().numpy().astype(np.uint16)
    found = models.clean_psf(bead)
    margins = [(n - m) // 2 for n, m in zip(found.shape, true.shape, strict=True) for _ in "ab"]
    assert (found - F.pad(true, margins[::-1])).abs().sum() < 0.05
    assert models.clean_psf(bead[4], centre=False).shape == bead.shape[1:]


@pytest.mark.parametrize("kernel", [SHAKE, torch.eye(3) / 3])
def test_counts_without_a_regulariser_are_explained_by_a_scene_of_their_size(kernel):
    scene = 5000 * GREY
    f = torch.poisson(Blur(kernel)(scene))
    found = models.Deconvolve(fidelity="poisson", strength=0)(f, kernel)
    assert found.max() < 3 * scene.max()
    errors = ((Blur(kernel)(found) - f) / f.sqrt())[..., 8:-8, 8:-8]
    assert errors.square().mean() < 1
