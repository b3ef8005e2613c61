import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from model_table import MODELS, make, photo, plain
from reference import camera, flat, gaussian, norms, optimum, partials, psnr, rand
from torch.testing import assert_close

from torchpd import ConicSolver, PrimalDualSolver, models
from torchpd.operators import Blur, Warp


def moved(image, *shift):
    flow = torch.tensor(shift).float().view(1, 2, 1, 1).expand(1, 2, *image.shape[2:])
    return Warp(flow, "bicubic")(image)


def test_the_table_has_every_model():
    kinds = {type(make(name)[0]) for name in MODELS}
    public = [getattr(models, name) for name in models.__all__]
    assert kinds == {m for m in public if isinstance(m, type) and issubclass(m, models.base.Model)}


@pytest.mark.parametrize("name", MODELS)
def test_samples_are_independent_and_ranks_are_kept(name):
    model, inputs = make(name)
    together = model(*inputs)
    alone = model(*(x[1] if x.ndim > 2 else x for x in inputs))
    assert alone.dtype == torch.float64
    assert_close(alone, together[1])
    assert torch.equal(model(*inputs), together)


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_gradients_reach_the_input_and_the_weight(name, constant):
    model, (first, *others) = make(name, learnable=True)
    if constant:
        first, others = 0 * first + 0.5, [0 * x + 0.5 if x.ndim == 4 else x for x in others]
    result = model(first.requires_grad_(), *others)
    gradients = torch.autograd.grad(result.square().sum(), (first, model.log_gain))
    assert all(g.isfinite().all() and (constant or g.any()) for g in gradients)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, ">u2"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "Segment"])
def test_integer_and_numpy_images(name, dtype):
    model, inputs = make(name)
    top = np.iinfo(dtype).max
    arrays = [(x.numpy() * top).astype(dtype) if x.ndim > 2 else x.numpy() for x in inputs]
    floats = [
        torch.tensor(x.astype(np.float32)) / top if x.ndim > 2 else torch.tensor(x) for x in arrays
    ]
    assert torch.equal(model(*arrays), model(*floats))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "Segment"])
def test_automatic_weights_follow_the_range(name):
    model, inputs = make(name)
    gain = 1 if name.startswith(("Stereo", "Optical")) else 256
    assert_close(model(*(256 * x if x.ndim > 2 else x for x in inputs)), gain * model(*inputs))


@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_noise_estimate(sigma):
    f = photo(size=200) + sigma * torch.randn(200, 200)
    assert models.estimate_noise(f).item() == pytest.approx(sigma, rel=0.15)
    volume = sigma * torch.randn(20, 20, 20)
    assert models.estimate_noise(volume, ndim=3).item() == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("regularizer", ["tv", "huber", "tgv"])
@pytest.mark.parametrize("fidelity", ["l2", "l1", "huber", "poisson"])
def test_denoising_with_the_automatic_weight(fidelity, regularizer):
    clean = photo(size=64)
    f = (
        torch.poisson(30 * clean) / 30
        if fidelity == "poisson"
        else clean + 0.1 * torch.randn(64, 64)
    )
    if fidelity == "l1":
        f = torch.where(torch.rand(64, 64) < 0.25, torch.rand(64, 64).round(), clean)
    result = plain(models.Denoise(None, fidelity, regularizer))(f[0, 0])
    assert result.shape == (64, 64)
    assert psnr(result, clean) > psnr(f, clean) + 5


def test_deconvolution_is_as_good_at_the_border():
    scene, kernel = photo(), torch.zeros(6, 9)
    kernel[1, :] = kernel[:, 2] = 1 / 14
    f, truth = Blur(kernel, "valid")(scene), scene[..., 2:-3, 4:-4]
    f = f + 0.005 * torch.randn_like(f)
    result, wrapped = (models.Deconvolve(boundary=b)(f, kernel) for b in ("unknown", "circular"))
    border = F.pad(torch.zeros(truth.shape)[..., 5:-5, 5:-5], (5,) * 4, value=1) > 0
    assert psnr(result, truth) > psnr(f, truth) + 10
    assert psnr(result[border], truth[border]) > max(28, psnr(wrapped[border], truth[border]) + 8)


@pytest.mark.parametrize("regularizer", ["framelet", "tgv", "tv"])
def test_inpainting_keeps_what_is_known_and_ignores_the_rest(regularizer):
    clean, known, model = (
        photo(size=48),
        torch.rand(48, 48) < 0.4,
        models.Inpaint(None, regularizer),
    )
    result = model(clean.masked_fill(~known, torch.nan), known)
    assert torch.equal(result[..., known], clean[..., known])
    assert torch.equal(result, model(clean, known))
    assert psnr(result, clean) > 24


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_flow_finds_a_large_shift_under_changed_light(penalty):
    wide = photo(80, 160, 136)
    first, second = moved(wide, 7.3, -4.6)[..., 20:-20, 20:-20], wide[..., 20:-20, 20:-20]
    flow = models.OpticalFlow(penalty=penalty)(first, second + 0.01)
    assert (flow - torch.tensor([7.3, -4.6]).view(2, 1, 1)).norm(dim=1).mean() < 0.2


@pytest.mark.parametrize("joint", [False, True])
def test_more_frames_help_and_bad_ones_do_not_harm(joint):
    scene, shifts = photo(), [(1.3, 0.4), (-0.6, 1.5), (0, 0), (0.5, -1.4), (-1.5, -0.5)]
    views = torch.cat([moved(scene, *shift) for shift in shifts])
    model, frames = models.MultiFrameSuperResolve(3, joint), F.avg_pool2d(views, 3)
    single = psnr(models.SuperResolve(3)(frames[2]), scene)
    assert single > psnr(F.interpolate(frames[2:3], scale_factor=3, mode="bicubic"), scene)
    assert psnr(model(frames), scene) > single + 1
    flows = torch.tensor(shifts).view(5, 2, 1, 1).expand(5, 2, 96, 96)
    assert psnr(model(frames, flows), scene) > single + 1

    frames[0] = F.avg_pool2d(photo(300, 250), 3)[0]
    assert psnr(model(frames), scene) > single
    for k in range(5):
        views[k, :, 30:60, 5 + 13 * k : 35 + 13 * k] = photo(330, 270, 30)[0]
    frames = F.avg_pool2d(views, 3)
    assert psnr(model(frames), views[2]) > psnr(models.SuperResolve(3)(frames[2]), views[2])


def test_segment_matches_the_conic_optimum():
    costs, edges = rand(1, 4, 7, 8), 0.5 + rand(1, 1, 7, 8)
    ours = models.Segment(0.2, PrimalDualSolver(tol=1e-9))(costs, edges)
    assert_close(ours, models.Segment(0.2, ConicSolver())(costs, edges), rtol=0, atol=2e-3)


def test_segment_from_means_and_from_scribbles():
    labels, scribbles = torch.zeros(40, 40, dtype=torch.long), torch.zeros(40, 40, dtype=torch.long)
    labels[10:, 15:], labels[25:, :20] = 1, 2
    colours = 0.3 + 0.3 * torch.eye(3)
    image = colours[labels].permute(2, 0, 1) + 0.15 * torch.randn(3, 40, 40)
    scribbles[2:4], scribbles[15:18, 20:], scribbles[33:36, :17] = 1, 2, 3
    for costs in (
        models.costs_from_means(image, colours),
        models.costs_from_scribbles(image, scribbles),
    ):
        assert (costs.argmin(0) == labels).float().mean() < 0.9
        assert (models.Segment()(costs).argmax(0) == labels).float().mean() > 0.97


@pytest.mark.parametrize("truncation", [None, 1.5])
def test_stereo_matches_the_optimum_on_the_simplex(truncation):
    labels, costs, (dx, dy) = 5, rand(1, 5, 5, 6), partials(5, 6)
    p, sums = cp.Variable((30, labels)), np.triu(np.ones((labels, labels)))[:, :-1]
    far = [cp.Variable((30, labels)) if truncation else np.zeros((30, labels)) for _ in "xy"]
    near = [cp.vec((d @ p - z) @ sums, order="C") for d, z in zip((dx, dy), far, strict=True)]
    distance, rules = cp.sum(norms(*near)), [p >= 0, cp.sum(p, axis=1) == 1]
    if truncation:
        distance += truncation / 2 * cp.sum(norms(*(cp.vec(z, order="C") for z in far)))
        rules += [cp.sum(z, axis=1) == 0 for z in far]
    objective = cp.sum(cp.multiply(costs[0].flatten(1).T.numpy(), p)) + 0.1 * distance
    above = models.Stereo(4, 0.1, truncation, PrimalDualSolver(tol=1e-7)).relax(costs)
    ours = -F.pad(F.pad(above, (0, 0, 0, 0, 0, 1)), (0, 0, 0, 0, 1, 0), value=1).diff(dim=1)
    pinned = cp.abs(p - flat(ours[0].flatten(1).T).reshape(30, labels)) <= 1e-5
    assert optimum(objective, *rules, pinned) == pytest.approx(optimum(objective, *rules), rel=1e-4)


def test_stereo_finds_two_planes():
    back, front = Blur(gaussian(3, 0.7))(torch.rand(2, 1, 40, 70))[:, 0]
    left, right, truth = back.roll(3, 1), back.clone(), torch.full((40, 70), 3.0)
    right[10:30, 20:45] = left[10:30, 31:56] = front[10:30, 20:45]
    truth[10:30, 31:56] = 11
    assert ((models.Stereo(15)(left, right) - truth).abs() < 1).float().mean() > 0.92


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.Denoise(-1), "weight"),
        (lambda: models.Denoise(fidelity="l3"), "fidelity"),
        (lambda: models.Denoise()(rand(5)), "f must have shape"),
        (lambda: models.Denoise(fidelity="poisson")(camera(8) - 1), "counts"),
        (lambda: models.Inpaint()(rand(4, 4), rand(4, 5)), "known has shape"),
        (lambda: models.OpticalFlow()(rand(4, 4), rand(4, 5)), "f1 has shape"),
        (lambda: models.MultiFrameSuperResolve(2)(rand(3, 4, 4), rand(2, 2, 4, 4)), "flows"),
        (lambda: models.SuperResolve(0.5), "at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
