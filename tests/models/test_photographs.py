"""Photographs as cameras save them: the strength, JPEG, tone curves, scales and exposure."""

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from model_table import MODELS, SHAKE, as_jpeg, make, noisy, photo, plain
from reference import gaussian, psnr
from torch.testing import assert_close

from torchpd import models
from torchpd.models import jpeg
from torchpd.models.statistics import levels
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


def test_a_subclass_keeps_its_own_strength():
    class Blended(models.Denoise):
        def __init__(self):
            super().__init__()
            self.register_buffer("strength", torch.tensor(0.5))

    f = torch.rand(8, 8)
    assert_close(Blended()(f), models.Denoise()(f))


@pytest.mark.parametrize("quality", [60, 85])
@pytest.mark.parametrize("scene", [photo(size=128), FACE], ids=["grey", "colour"])
def test_the_weight_allows_for_jpeg(scene, quality):
    exact = Blur(SHAKE, "valid")(scene)
    f, exact = (x[..., 3:, 5:] for x in (as_jpeg(noisy(exact, 0.004), quality), exact))
    assert 0.5 < jpeg.loss(f, levels(f)) / (f - exact).std() < 1.5
    weak, usual, strong = (
        psnr(plain(models.Deconvolve(strength=k))(f, SHAKE), scene[..., 10:-7, 12:-7])
        for k in (0.1, 1, 10)
    )
    assert usual > max(weak, strong)


def test_other_images_have_no_loss_by_jpeg():
    squares = torch.rand(1, 1, 8, 8).round().repeat_interleave(8, 2).repeat_interleave(8, 3)
    for f in (photo(), noisy(photo(size=48), 0.1), Blur(SHAKE)(FACE), squares, 0 * squares):
        assert jpeg.loss(f, levels(f)) == 0
