"""Photographs as cameras save them: the strength, JPEG, tone curves, scales and exposure."""

import pytest
import torch
from model_table import MODELS, make
from torch.testing import assert_close

from torchpd import models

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
