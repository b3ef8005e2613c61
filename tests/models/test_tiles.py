"""Images that go through the models in tiles, against the solve of the whole."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from reference import gaussian, psnr, whole_camera
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.models.images import tiles
from torchpd.operators import Blur

SCENE = whole_camera()
KERNEL = gaussian(7, 1.2).float()


def in_tiles(model, memory, *given):
    """The answer, the answer in one piece, and the number of tiles."""
    whole, model.memory = model(*given), memory
    with mock.patch.object(
        tiles.Tile, "added", autospec=True, side_effect=tiles.Tile.added
    ) as added:
        return model(*given), whole, added.call_count


def noisy(x, sigma):
    return x + sigma * torch.randn_like(x)


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("sizes", [(1000,), (97, 203), (20, 61, 90)])
def test_the_tiles_fit_and_their_shares_sum_to_one(sizes, scale):
    f, margins = torch.rand(2, 2, *sizes).double(), [4, 7, 5][: len(sizes)]
    parts, whole = tiles.cut(f, f[0].nbytes, tiles.Needs(5, margins, scale=scale)), None
    large = F.interpolate(f, scale_factor=scale)
    for tile in parts:
        assert 5 * tile.of(f)[0].nbytes <= f[0].nbytes
        whole = tile.added(whole, tile.of(large, is_enlarged=True))
    assert_close(whole, large)


@pytest.mark.parametrize(
    "options", [{}, {"regularizer": "tgv"}, {"regularizer": "learned"}, {"fidelity": "poisson"}]
)
def test_denoising_has_one_weight_and_no_seam(options):
    # A tile of its own would find another noise in each half.
    f = noisy(SCENE, torch.linspace(0.02, 0.1, 256)).relu()
    copies = {"tgv": 28, "learned": 60}.get(options.get("regularizer"), 13)
    found, whole, count = in_tiles(models.Denoise(**options), 0.6 * copies * f.nbytes, f)
    assert count >= 4
    assert psnr(found, whole) > 60
    assert (found - whole).abs().max() < 0.01
    assert_close(found.sum(), whole.sum(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "zero"])
def test_deconvolution_keeps_its_boundary_at_the_frame_only(boundary):
    f = noisy(Blur(KERNEL, boundary.replace("unknown", "reflect"))(SCENE), 0.01)
    found, whole, count = in_tiles(models.Deconvolve(boundary=boundary), 6e6, f, KERNEL)
    assert count >= 4
    assert psnr(found, SCENE) > psnr(whole, SCENE) - 0.05
    assert psnr(found, whole) > 48


def test_maps_masks_backgrounds_and_clipped_highlights_are_cut_along():
    background, known = torch.linspace(0, 0.2, 256).expand(256, 256), torch.rand(256, 256) > 0.1
    f = (noisy(Blur(KERNEL)(SCENE), 0.01) + background).clamp(max=0.95)
    weight = torch.linspace(1e-3, 2e-2, 262)[:, None].expand(1, 1, 262, 262)
    model = models.Deconvolve(weight, solver=PrimalDualSolver(), background=background)
    found, whole, count = in_tiles(model, 6e6, f, KERNEL, known)
    assert count >= 4
    assert psnr(found.clamp(max=0.7), whole.clamp(max=0.7)) > 50


def test_a_volume():
    scene = SCENE[..., 50:150, 50:150].expand(1, 1, 12, 100, 100)
    found, whole, count = in_tiles(models.Denoise(ndim=3), 4e6, noisy(scene, 0.05))
    assert count >= 4
    assert psnr(found, whole) > 60


@pytest.mark.parametrize(("regularizer", "memory"), [("framelet", 15e6), ("learned", 24e6)])
def test_a_hole_across_a_cut_is_filled_as_one(regularizer, memory):
    known = torch.ones(256, 256, dtype=torch.bool)
    known[118:138, 119:137] = False
    found, whole, count = in_tiles(models.Inpaint(regularizer=regularizer), memory, SCENE, known)
    assert count >= 2
    assert (found - whole)[..., ~known].square().mean().sqrt() < 0.01
    assert torch.equal(found[..., known], SCENE[..., known])


@pytest.mark.parametrize("weight", [None, torch.linspace(0.01, 0.1, 256).expand(1, 1, 256, 256)])
def test_enlarging(weight):
    f = F.avg_pool2d(SCENE, 2)
    found, whole, count = in_tiles(models.SuperResolve(2, weight, blur=0.7), 4e6, f)
    assert count >= 4
    assert psnr(found, whole) > 55


def test_gradients_pass_through_tiles():
    f = noisy(SCENE[..., 80:100, :200], 0.05).requires_grad_()
    found, whole, count = in_tiles(models.Denoise(solver=PrimalDualSolver(20, None)), 1.5e5, f)
    ours, theirs = (torch.autograd.grad(x.square().sum(), f)[0] for x in (found, whole))
    assert count == 2
    assert (ours - theirs).norm() < 0.01 * theirs.norm()


def test_a_large_image_gets_tiles_unasked_under_any_solver(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGEST_WHOLE", 3e6)
    monkeypatch.setitem(tiles.TILE_MEMORY, 2, 2e6)
    assert in_tiles(models.Denoise(0.1), None, SCENE)[2] > 1
    assert in_tiles(models.Denoise(0.1, solver=PrimalDualSolver()), None, SCENE)[2] > 1


def test_what_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"smallest tiles need [\d.]+ MB, but"):
        models.Denoise(memory=1e4)(SCENE)
    with pytest.raises(ValueError, match="a circular boundary cannot go through in tiles"):
        models.Deconvolve(boundary="circular", memory=6e6)(SCENE, KERNEL)
    assert models.Deconvolve(boundary="circular", memory=2e7)(SCENE, KERNEL).shape == SCENE.shape
    with pytest.raises(ValueError, match="memory must be a positive number"):
        models.Inpaint(memory=0)
