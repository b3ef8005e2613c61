"""Filters are recorded at one size, and run at all others."""

import pytest
import torch
from torch.testing import assert_close

from torchpd.fusion import engine, fused_filter, plain
from torchpd.models.images import filters
from torchpd.terms import brightness

pytestmark = pytest.mark.usefixtures("emitter")

SIZES = ((2, 3), (40, 17), (3, 2), (9, 70), (1, 6), (5, 1), (16, 16))


def linearised(x):
    second = brightness._with_slopes(x.flip(0))
    return brightness._linearised(second, x, 0.5, x[:1] - 0.5, x[:, :1] > 0.8)


FILTERS = {
    "smooth": lambda x: filters.smooth(x, 1.5),
    "median": filters.median,
    "guided median": lambda x: filters.guided_median(x, x.flip(0), x[:, :1] + 0.1),
    "gradient": brightness.image_gradient,
    "linearised": linearised,
}


@pytest.fixture
def recordings(monkeypatch):
    made, record = [], engine.Engine._record
    monkeypatch.setattr(engine.Engine, "_record", lambda *a: made.append(a) or record(*a))
    return made


@pytest.mark.parametrize("sizes", [SIZES, SIZES[::-1]], ids=["growing", "shrinking"])
@pytest.mark.parametrize("name", FILTERS)
def test_they_agree_with_torch(name, sizes, recordings, guards):
    for number, size in enumerate(sizes):
        x, before = torch.rand(2, 2, *size, dtype=torch.float64), len(recordings)
        with plain():
            expected = FILTERS[name](x)
        assert_close(FILTERS[name](x), expected)
        assert (len(recordings) > before) == (number == 0 or 1 in size)


@pytest.mark.parametrize("emitter", ["triton"], indirect=True)
def test_a_gpu_can_check_a_grown_kernel(emitter, recordings, monkeypatch):
    for size in SIZES[:3]:
        monkeypatch.setattr("torchpd.fusion.gpu.launch._trusted", set())
        x = torch.rand(1, 2, *size, device=emitter)
        with plain():
            expected = filters.median(x)
        assert_close(filters.median(x), expected)
    assert len(recordings) == 1


@pytest.mark.parametrize("name", FILTERS)
def test_gradients_after_a_call_without(name):
    for size in ((4, 5), (6, 4)):
        x = torch.rand(2, 2, *size, dtype=torch.float64)
        FILTERS[name](x)
        assert torch.autograd.gradcheck(FILTERS[name], x.requires_grad_(), fast_mode=True)


def test_images_that_broadcast_or_do_not_fit():
    product = fused_filter(lambda a, b: a.exp() * b)
    for height, width in ((4, 5), (7, 3)):
        a = torch.rand(1, 1, height, width)
        for b in (a, torch.rand(1, 1, height, 1), torch.rand(1, 1, 1, width), torch.rand(())):
            assert_close(product(a, b), a.exp() * b)
    with pytest.raises(RuntimeError, match="must match"):
        product(torch.rand(1, 1, 9, 9), torch.rand(1, 1, 4, 5))


NO_FILTERS = {
    "a plane": lambda x: (x[0, 0] * 2).exp() + 1,
    "a window of one": lambda x: (x[..., 3:, :] + x[..., :-3, :]).exp(),
    "channels last": lambda x: torch.stack([x.exp(), x * 2], -1) + 1,
}


@pytest.mark.parametrize("name", NO_FILTERS)
def test_shapes_that_do_not_grow_with_the_image_are_recorded_again(name, guards):
    function = fused_filter(NO_FILTERS[name])
    for size in ((4, 5), (40, 37), (6, 3)):
        x = torch.rand(1, 1, *size)
        assert_close(function(x), NO_FILTERS[name](x))
