"""Matching costs against plain loops, and blocks of open labels against the whole volume."""

import itertools

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from pretend import pretended
from reference import rand
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.models import stereo
from torchpd.models.estimation import matching
from torchpd.models.images import blocks

LEFT, RIGHT, TRUTH = (
    torch.tensor(x[150:406:2, 300:684:2]) for x in skimage.data.stereo_motorcycle()
)


@pytest.mark.parametrize("disparities", [range(4), range(-3, 2), range(2, 5)])
@pytest.mark.parametrize("emitter", ["host", "triton"], indirect=True)
def test_the_costs_are_those_of_census_and_colour(disparities, emitter):
    left, right = 0.1 * rand(2, 1, 1, 3, 7)

    def signs(x, i, j):
        window = F.pad(x, (2,) * 4, "replicate")[0, 0, i : i + 5, j : j + 5]
        return ((window - x[0, 0, i, j]) / 0.02).tanh()

    found = matching._costs(left.to(emitter), right.to(emitter), disparities).cpu()
    for (k, d), i, column in itertools.product(enumerate(disparities), range(3), range(7)):
        j = min(max(column, d), 6 + d)
        census = (signs(left, i, j) - signs(right, i, j - d)).abs().sum() / 48
        colour = 10 * (left[0, 0, i, j] - right[0, 0, i, j - d]).abs()
        assert_close(found[0, k, i, column], census.clamp(max=0.5) + 0.3 * colour.clamp(max=1))


def test_blocks_join_to_their_image():
    x = rand(2, 3, 57, 29)
    labels = torch.full((2, 3, 2, 1, 1, 1), 2)
    assert torch.equal(blocks.joined(blocks.cut_at(x, labels), x.shape[2:]), x[:, 2:])


@pytest.mark.parametrize("truncation", [None, 4])
def test_open_labels_are_as_right_as_all_labels(truncation, monkeypatch):
    def share_off():
        found = models.Stereo(31, truncation=truncation)(LEFT, RIGHT)[:, 32:, 0]
        errors = (found - TRUTH[:, 32:] / 2).abs()
        return (errors[errors.isfinite()] > 1).float().mean()

    by_blocks = share_off()
    monkeypatch.setattr(stereo, "_OPEN_LABELS", 100)
    assert by_blocks < share_off() + 0.005


def test_a_steep_slope_and_a_thin_pole_keep_their_labels():
    scene, rows = torch.rand(1, 1, 96, 200), torch.arange(96)
    truth = (4 + rows // 4)[:, None].repeat(1, 200)
    left = torch.stack([scene[0, 0, i].roll(int(truth[i, 0])) for i in rows])
    right, truth[:, 120:126] = scene[0, 0].clone(), 38
    left[:, 120:126] = right[:, 82:88] = torch.rand(96, 6)
    errors = (models.Stereo(40)(left, right) - truth).abs()
    assert (errors[:, 130:] < 1).float().mean() > 0.97
    assert (errors[:, 121:125] < 1).float().mean() > 0.9


def test_blocks_pass_gradients_keep_samples_apart_and_never_wait():
    pair = [x[:64, :70].movedim(2, 0) / 255 for x in (LEFT, RIGHT)]
    model = models.Stereo(20, solver=PrimalDualSolver(4, None, compile=False), learnable=True)
    alone = model(*(x[None].requires_grad_() for x in pair))
    assert torch.autograd.grad(alone.sum(), model.log_gain)[0].abs() > 0
    with torch.no_grad(), pretended("cuda") as device:
        model, batch = model.to("cuda"), [torch.stack([x, x.flip(1)]).to("cuda") for x in pair]
        device.counts.clear()
        found, waits = model(*batch), device.counts["waits"]
        assert_close(found[:1].cpu(), alone.detach(), atol=1e-3, rtol=0)
    assert waits == 0


def test_the_last_row_counts_no_more_than_any_other():
    left = torch.rand(1, 86, 120)
    right = left.roll(-20, -1)
    right[:, -1] = left[:, -1].roll(-2, -1)
    assert (
        (models.Stereo(24, weight=0.5)(left, right)[0, -3:, 30:] - 20).abs() < 3
    ).float().mean() > 0.95
