"""Commands and models as a GPU's user runs them, on a pretended device with real values."""

import copy
from functools import partial
from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from cases import u
from command import in_an_empty_folder, said  # noqa: F401
from gpu_counts import PROBLEMS, counted, peaks
from model_table import MODELS, make, photo
from PIL import Image
from pretend import pretended
from reference import rand
from torch.overrides import _get_current_function_mode_stack
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.cli.jobs import choose_device
from torchpd.fusion.gpu import launch
from torchpd.models.images import filters, inputs
from torchpd.operators import Blur, Convolution, LinearMap, Matrix, Radon, Warp
from torchpd.terms import L1, TV, Nuclear, Quadratic, SquaredL2

ALLOCATIONS = "allocation.all.allocated"
COMMANDS = [
    "denoise a.png",
    "denoise a.png --regularizer huber --mask mask.png --compare",
    "denoise deep.npy --volume --fidelity poisson --weight 0.05",
    "deconvolve a.png --gaussian 0.6 --regularizer tv --background mask.png --weight 0.05",
    "deconvolve a.png --motion 3,30",
    "inpaint a.png --mask mask.png",
    "superres a.png --scale 2 --blur 1",
    "superres a.png b.png --frames --scale 2 --blur 1",
    "segment a.png --means 0.1 0.7",
    "segment a.png --scribbles marks.png",
    "flow a.png b.png",
    "stereo a.png b.png --max-disparity 3",
]


@pytest.fixture
def _plain(monkeypatch):
    """Recording takes most of the time of so small a solve."""
    monkeypatch.setattr("torchpd.fusion.devices.missing", lambda device: "switched off")


def answered_on_the_cpu(line):
    """Write the files of a command, and its answer into cpu.npy. It gives the whole line."""
    scene, marks = skimage.data.camera()[100:113, 200:218], np.zeros((13, 15, 3), np.uint8)
    marks[1, :, 0] = marks[11, :, 1] = 255
    images = {"a": scene[:, :15], "b": scene[:, 1:16], "marks": marks, "mask": marks[..., 0]}
    for name, pixels in images.items():
        Image.fromarray(pixels).save(f"{name}.png")
    np.save("deep.npy", np.stack([scene[:5, :7], scene[5:10, :7], scene[8:, :7]]) / 255)
    line += " --depth float" * (not line.startswith(("segment", "flow", "stereo")))
    said(f"{line} -o cpu.npy --device cpu")
    return line


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("line", COMMANDS)
def test_the_command_on_a_real_gpu(line):
    line, before = answered_on_the_cpu(line), torch.cuda.memory_stats().get(ALLOCATIONS, 0)
    said(f"{line} -o gpu.npy")
    assert torch.cuda.memory_stats()[ALLOCATIONS] > before + 10
    np.testing.assert_allclose(np.load("gpu.npy"), np.load("cpu.npy"), atol=5e-3)


@pytest.mark.usefixtures("_plain")
@pytest.mark.parametrize("line", COMMANDS)
def test_the_command_picks_the_gpu_and_gives_the_cpus_answer(line):
    line = answered_on_the_cpu(line)
    for kind in ("cuda", "mps"):
        with pretended(kind) as device:
            notes = said(f"{line} -o gpu.npy")
        assert device.counts["launches"]
        assert ("solves in float32" in notes) == (kind == "mps" and "deep.npy" in line)
        np.testing.assert_allclose(np.load("gpu.npy"), np.load("cpu.npy"), atol=5e-3)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_built_on_the_cpu_and_moved_and_then_never_waits(name, kind):
    model, given = make(name, PrimalDualSolver(2, None, compile=False), learnable=True)
    given = [x.float() if x.is_floating_point() else x for x in given]
    with torch.no_grad():
        expected = copy.deepcopy(model)(*given)
        with pretended(kind) as device:
            model, given = model.to(kind), [x.to(kind) for x in given]
            # The first call in a process copies the weights of the estimates there.
            model(*given)
            device.counts.clear()
            found, waits = model(*given), device.counts["waits"]
            assert found.device.type == kind
    assert waits == 0
    assert_close(found, expected)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_users_operator_is_checked_and_solved_with_a_gap(kind):
    f, matrix = torch.rand(1, 8), torch.randn(12, 8)
    with pretended(kind):
        f, matrix = f.to(kind), matrix.to(kind)
        own = LinearMap(lambda x: x @ matrix.T, lambda y: y @ matrix)
        found = PrimalDualSolver(tol=1e-3, compile=False).solve(L1(own @ u - 1) + L1(u), f)
        assert found.converged


def test_convolutions_on_cuda_are_told_not_to_round():
    f, weight = torch.rand(1, 2, 6, 6), torch.randn(3, 2, 3, 3)
    solver = PrimalDualSolver(3, None, compile=False)
    energy = SquaredL2(u - f) + L1(Convolution(weight) @ u) + L1(Blur(weight[0, 0]) @ u)
    expected = solver(energy, f)
    with pretended("cuda") as device, mock.patch.object(torch, "_convolution") as spy:
        spy.side_effect = torch.ops.aten._convolution
        assert_close(solver(energy.to("cuda"), f.to("cuda")).cpu(), expected)
    assert {call.args[-1] for call in spy.call_args_list} == {False}
    assert not device.calls.keys() & {"conv2d", "conv_transpose2d"}


@pytest.mark.parametrize(("before", "after"), [((1300, 40), (12, 13)), ((37, 2001), (30, 17))])
def test_a_tall_frame_is_shrunk_as_antialiasing_would(before, after):
    x = rand(1, 2, *before)
    with pretended("cuda"):
        found = filters.shrink(x.to("cuda"), after).cpu()
    assert_close(found, F.interpolate(x, after, mode="bilinear", antialias=True))


@pytest.mark.parametrize("sizes", [(1,), (7,), (1, 2), (5, 8), (3, 1, 4), (2, 9, 7)])
def test_halving_is_adaptive_pooling(sizes):
    x, pool = rand(2, 2, *sizes), getattr(F, f"adaptive_avg_pool{len(sizes)}d")
    assert_close(inputs._halved(x), pool(x, [(n + 1) // 2 for n in sizes]))


# name: (term, whether setting it up waits)
WAITERS = {
    "nuclear": (lambda: Nuclear(u, dim=(1, 2)), False),
    "quadratic": (lambda: Quadratic(u, torch.eye(36)), True),
    "boolean index": (lambda: L1(u[..., torch.arange(4) > 1]), True),
    "sparse matrix": (lambda: L1(Matrix(torch.eye(36).to_sparse()) @ u), True),
}


@pytest.mark.parametrize("name", WAITERS)
def test_a_fixed_count_waits_in_its_set_up_at_most(name):
    build, may_wait = WAITERS[name]
    waits = []
    for count in (7, 17):
        with pretended("cuda") as device:
            f, term = torch.rand(1, 3, 3, 4).to("cuda"), build().to("cuda")
            device.counts.clear()
            PrimalDualSolver(count, None, compile=False)(SquaredL2(u - f) + term, f)
        waits.append(device.counts["waits"])
    assert waits[0] == waits[1]
    assert bool(waits[0]) == may_wait


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("boundary", ["circular", "reflect"])
@pytest.mark.parametrize("term", [TV, SquaredL2])
def test_a_large_blur_starts_preconditioned_and_never_waits(term, boundary, kind):
    def solve(f, kernel):
        energy = SquaredL2(Blur(kernel, boundary) @ u - f, 1 + f) + term(u, 0.01)
        return PrimalDualSolver(12, None, "circulant", compile=False)(energy, f)

    given = torch.rand(2, 1, 9, 11), torch.rand(7, 5) / 17
    with pretended(kind) as device:
        moved = [x.to(kind) for x in given]
        device.counts.clear()
        found, waits = solve(*moved), device.counts["waits"]
    assert waits == 0
    assert_close(found, solve(*given))


@pytest.mark.usefixtures("_plain")
def test_tiles_fit_what_the_gpu_has_free():
    f, kernel, free = photo(size=96).repeat(1, 1, 3, 3), torch.eye(7) / 7, 8e6
    expected = models.Deconvolve(memory=0.7 * free)(f, kernel)
    with (
        pretended("cuda"),
        mock.patch("torchpd.models.images.tiles._FITS_ANY_GPU", 0),
        mock.patch.multiple(
            torch.cuda,
            mem_get_info=lambda device: (free / 2, 1e9),
            memory_reserved=lambda device: free,
            memory_allocated=lambda device: free / 2,
        ),
    ):
        found = models.Deconvolve()(f.to("cuda"), kernel.to("cuda"))
    assert_close(found, expected)
    assert not torch.equal(expected, models.Deconvolve()(f, kernel))


@pytest.mark.parametrize("columns", [2, 4])
def test_nuclear_takes_more_pixels_than_cusolver(columns):
    with pretended("cuda"):
        f = torch.rand(1, 4, columns, 33_000, device="cuda")
        found = PrimalDualSolver(1, None, compile=False)(SquaredL2(u - f) + Nuclear(u, 0.1), f)
        assert found.isfinite().all()


def test_rof_takes_two_launches_and_a_check_waits_once():
    """The samples end at different checks."""
    f = photo(size=24) + torch.tensor([0.05, 0.3]).view(2, 1, 1, 1) * torch.randn(2, 1, 24, 24)
    iteration, checks, _ = counted(PROBLEMS["ROF"][1], f)
    assert (iteration["launches"], iteration["waits"]) == (2, 0)
    assert max(check["waits"] for check in checks) == 1


@pytest.mark.parametrize(("name", "most"), [("ROF", 20), ("TGV", 20), ("deconvolution, 9×9", 40)])
def test_a_check_takes_few_launches_and_a_first_call_little_memory(name, most):
    f, energy = photo(size=64) + 0.1 * torch.randn(1, 1, 64, 64), PROBLEMS[name][1]
    # Later checks of a preconditioned phase try a restart, which takes two iterations.
    checks = counted(energy, f)[1][: 9 if "deconvolution" in name else None]
    assert max(check["launches"] for check in checks) <= most
    first, later = peaks(energy, f)
    assert later <= first < 2 * later


@pytest.mark.parametrize("weight", [0.1, 2.0], ids=["diagonal", "preconditioned"])
def test_fused_checks_end_each_sample_where_the_cpu_does(weight):
    noise = torch.tensor([0.02, 0.1, 0.4]).view(3, 1, 1, 1) * torch.randn(3, 1, 24, 24)
    solve, f = PrimalDualSolver(tol=1e-5).solve, (photo(size=24) + noise).double()
    expected = solve(SquaredL2(u - f) + TV(u, weight), f)
    with pretended("cuda"):
        found = solve(SquaredL2(u - f.cuda()) + TV(u, weight), f.cuda())
        iterations, x = found.iterations.tolist(), found.x.cpu()
    assert iterations == expected.iterations.tolist()
    assert len(set(iterations)) > 1
    assert_close(x, expected.x)


def test_no_kernel_is_launched_under_the_mode_against_tf32_but_a_users_map_is():
    def is_watched():
        return any(type(mode).__name__ == "_Exactly" for mode in _get_current_function_mode_stack())

    def users(x):
        seen["map"].add(is_watched())
        return x.flip(-1)

    seen = {"kernel": set(), "map": set()}
    with pretended("cuda") as device, torch.no_grad():
        f, flow, run = torch.rand(1, 1, 8, 8).cuda(), torch.rand(1, 2, 8, 8).cuda(), device.run
        device.run = lambda *given: seen["kernel"].add(is_watched()) or run(*given)
        energy = L1(LinearMap(users, users, 1.0) @ u) + SquaredL2(Warp(flow) @ u - f)
        for _ in range(2):
            # The first solve records, for which it calls the map on zeros.
            seen["map"].clear()
            PrimalDualSolver(7, None)(energy, f)
    assert seen == {"kernel": {False}, "map": {True}}


def test_the_check_of_a_new_kernel_synchronises_once():
    f, waits = photo(size=24), []
    with pretended("cuda", is_first_call=True) as device, torch.no_grad():
        f = f.cuda()
        for _ in range(2):
            device.counts.clear()
            PrimalDualSolver()(SquaredL2(u - f) + TV(u, 0.1), f)
            waits.append(device.counts["waits"])
        assert waits[0] - waits[1] == len(launch._trusted) > 3


def test_an_iteration_on_block_averages_takes_four_launches():
    counts = []
    with pretended("cuda") as device, torch.no_grad():
        f = photo(size=12).cuda()
        for count in (2, 2, 5):
            device.counts.clear()
            models.SuperResolve(2, blur="box", solver=PrimalDualSolver(count, None))(f)
            counts.append(device.counts["launches"])
    assert counts[2] - counts[1] == 3 * 4


def test_a_projection_stores_no_samples():
    with pretended("cuda") as device, torch.no_grad():
        x, radon = torch.rand(1, 1, 64, 64).cuda(), Radon(torch.arange(90.0) * 2).cuda()
        y = radon(x)
        assert_close(radon.adjoint(y, x.shape).sum(), (y * radon(torch.ones_like(x))).sum())
    assert device.peak < 20 * (x.nbytes + y.nbytes)


@pytest.mark.parametrize("name", MODELS)
def test_a_fixed_count_can_be_captured_in_a_cuda_graph(name):
    """As torch's manual says: a call to warm up, and then one in which any wait is an error."""
    model, given = make(name, PrimalDualSolver(2, None))
    with pretended("cuda") as device, torch.no_grad():
        model, given = model.cuda(), [x.cuda() for x in given]
        expected = model(*given)
        with device.capturing():
            found = model(*given)
        assert torch.equal(found, expected)


def test_deterministic_algorithms_are_honoured():
    f, matrix = torch.rand(2, 1, 4, 4), torch.randn(5, 16).relu().to_sparse()
    energy = SquaredL2(u - f) + L1(Matrix(matrix) @ u) + TV(u, 0.1)
    solve = partial(PrimalDualSolver(7, None), energy)
    expected = solve(f)
    torch.use_deterministic_algorithms(True)
    try:
        # Memory that no kernel writes is then NaN.
        assert torch.equal(solve(f), expected)
        with pretended("cuda") as device:
            energy.to("cuda")
            assert_close(solve(f.to("cuda")).cpu(), expected)
    finally:
        torch.use_deterministic_algorithms(False)
    assert "to_sparse_csr" not in device.calls


def test_each_rank_touches_only_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with mock.patch("torch.cuda.set_device") as choice, mock.patch("torch.zeros") as probe:
        assert choose_device(None, 1) == torch.device("cuda:1")
    assert choice.call_args_list == [mock.call(torch.device("cuda:1"))]
    assert probe.call_args_list == [mock.call(1, device=torch.device("cuda:1"))]
    with pytest.raises(ValueError, match="cannot share cuda:0"):
        choose_device("cuda:0", 1)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(ValueError, match="3 ranks, but only 2 GPUs"):
        choose_device(None, 0)


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("kind", [models.LearnedPrior, models.LearnedRegularizer])
def test_a_learned_regulariser_moves_with_its_model(kind, device):
    f, kernel = torch.rand(1, 3, 9, 9), torch.eye(7) / 7
    for model, given in ((models.Denoise, [f]), (models.Deconvolve, [f, kernel]))[
        : 1 + (kind is models.LearnedPrior)
    ]:
        model = model(regularizer="learned")
        model.learned = kind()
        expected = model(*given)
        with pretended(device):
            found = model.to(device)(*(x.to(device) for x in given))
            assert_close(found.cpu(), expected, rtol=0, atol=1e-4)


@pytest.mark.usefixtures("_plain")
@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_blur_is_found_on_the_device(device):
    f, model = Blur(torch.ones(7, 7) / 49)(photo(size=80)), models.BlindDeconvolve()
    expected = model(f)
    assert not torch.equal(expected, f)
    with pretended(device):
        assert_close(model.to(device)(f.to(device)).cpu(), expected, rtol=0, atol=0.02)
