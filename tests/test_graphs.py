"""Calls that are replayed as CUDA graphs give what plain calls give."""

import copy
import threading
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
from cases import FOREIGN, u
from model_table import MODELS, SHAKE, make, noisy, photo
from pretend_graphs import pretended_graphs
from reference import rand
from test_devices import CASES
from torch.testing import assert_close

from torchpd import PrimalDualSolver, graphs, models
from torchpd.graphs import calls, capture, form
from torchpd.operators import Blur
from torchpd.terms import TV, SquaredL2

pytestmark = pytest.mark.cuda
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(autouse=True)
def _without_idle_pools(monkeypatch):
    """Dask and Zarr keep the threads of earlier tests, and those would forbid every capture."""
    every, idle = threading.enumerate, set(threading.enumerate()) - {threading.main_thread()}
    monkeypatch.setattr(threading, "enumerate", lambda: [x for x in every() if x not in idle])


@pytest.fixture(autouse=True)
def replays(monkeypatch):
    """For each call that had paths to try, whether one of them served it."""
    served, replay = [], form.Form.replay

    def counted(self, given):
        served.append((result := replay(self, given)) is not None)
        return result

    monkeypatch.setattr(form.Form, "replay", counted)
    graphs.release()
    with nullcontext() if torch.cuda.is_available() else pretended_graphs():
        yield served
    graphs.release()


def plainly(call, *given):
    with mock.patch.object(calls, "_is_replayable", lambda: False):
        return call(*given)


def warmed(call, *given):
    for _ in range(form._PATIENCE):
        call(*given)
    return call


def rof(f, weight=0.1):
    return PrimalDualSolver(20, None)(SquaredL2(u - f) + TV(u, weight), f)


def picture(sigma=0.05):
    return noisy(photo(size=16), sigma).cuda()


def mostly_on_a_gpu(cases, step):
    """The pretended one is slow, and knows little of what differs between them."""
    return cases if torch.cuda.is_available() else cases[::step]


@pytest.mark.parametrize(("build", "name"), mostly_on_a_gpu(CASES, 12))
def test_any_energy_is_replayed_on_new_tensors(build, name, replays):
    def solve(energy, f):
        return PrimalDualSolver(20, None)(energy.cuda(), f.cuda())

    warmed(solve, *build(name, rand))
    given = build(name, rand)
    assert_close(solve(*given), plainly(solve, *given))
    is_foreign = name in (*FOREIGN, "forward only") or name.startswith("linear map")
    assert replays == [True] * (not is_foreign and name not in ("sparse matrix", "Quadratic"))


@pytest.mark.parametrize("name", mostly_on_a_gpu(list(MODELS), 9))
def test_any_model_is_replayed_on_new_images(name, replays):
    model, given = make(name, PrimalDualSolver(8, None))
    warmed(model.cuda(), *(x.cuda() for x in given))
    given = [x.cuda() for x in make(name)[1]]
    assert_close(model(*given), plainly(model, *given))
    assert replays == [True]


@pytest.mark.parametrize("regularizer", [None, pytest.param("learned", marks=needs_gpu)])
def test_images_that_take_other_paths_get_their_own_answers(regularizer, monkeypatch, replays):
    monkeypatch.setattr(form, "_PATIENCE", -form._MOST_TRIES)
    kernel = torch.eye(5).cuda() / 5
    call = partial(models.Deconvolve(0.01, regularizer=regularizer).cuda(), kernel=kernel)
    soft = Blur(kernel)(picture(0))
    images = [noisy(soft, 0.01), noisy(soft, 0.1), (1.5 * soft).clamp(max=soft.max())]
    expected = [call(f) for f in images]
    assert not all(replays)
    assert_close([call(f) for f in images], expected)
    assert all(replays[-len(images) :])


def test_a_replay_follows_weights_and_settings_and_leaves_earlier_answers_alone(replays):
    f, model = picture(), models.Denoise(solver=PrimalDualSolver(9, None), learnable=True).cuda()
    with torch.no_grad():
        first = warmed(model, f)(f)
        kept = first.clone()
        model.log_gain += 1
        assert_close(model(f), plainly(model, f))
        model.strength = 0.3
        assert_close(model(f), plainly(model, f))
        model.solver.max_iter = 3
        assert_close(model(f), plainly(model, f))
    assert replays == [True, True]
    assert torch.equal(first, kept)
    assert copy.deepcopy(model)(f).requires_grad


def test_warnings_and_errors_are_not_lost(replays):
    f, model = picture(), models.Denoise().cuda()
    warmed(model, f)
    holed = f.index_fill(-1, torch.tensor([3]).cuda(), torch.nan)
    for _ in range(3 * form._PATIENCE):
        with pytest.warns(UserWarning, match="count as missing") as caught:
            assert model(holed).isfinite().all()
        assert len(caught) == 1
    assert_close(model(1e15 * f), 1e15 * model(f), rtol=0, atol=1e13)
    assert replays[-1]
    deconvolve = warmed(models.Deconvolve(), f, SHAKE.cuda())
    with pytest.raises(ValueError, match="kernel"):
        deconvolve(f, torch.nan * SHAKE.cuda())


@needs_gpu
@pytest.mark.parametrize(
    "context", [torch.inference_mode, partial(torch.autocast, "cuda"), partial(torch.device, 0)]
)
def test_a_replay_in_torchs_contexts(context, replays):
    with context():
        warmed(rof, torch.rand(2, 1, 9, 12, device="cuda"))
        found = rof(f := torch.rand(2, 1, 9, 12, device="cuda"))
    assert_close([found, rof(f)], 2 * [plainly(rof, f)])
    assert replays[0]


@needs_gpu
def test_hooks_gradients_threads_and_streams_get_plain_calls(replays):
    f, seen = picture(), []
    model = warmed(models.Denoise(0.1, solver=PrimalDualSolver(9, None)), f)
    assert model(f.clone().requires_grad_()).requires_grad
    (thread := threading.Thread(target=lambda: seen.append(model(f)))).start()
    thread.join()
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        seen.append(model(f))
    torch.cuda.synchronize()
    model.solver.register_forward_hook(lambda *given: seen.append(given[-1]))
    model(f)
    assert not replays
    assert_close(seen[1:], seen[:2])


@needs_gpu
def test_a_capture_beside_a_loader_that_pins_memory(replays):
    images = [noisy(photo(size=48)[0], 0.05) for _ in range(16)]
    loader = torch.utils.data.DataLoader(images, 2, num_workers=1, pin_memory=True)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = [rof(f.cuda(non_blocking=True)) for f in loader]
    assert_close(torch.cat(found), plainly(rof, torch.stack(images).cuda()))
    assert any(replays)


@needs_gpu
def test_graphs_are_dropped_with_the_plans_of_their_transforms(replays):
    given = picture(), SHAKE.cuda()
    expected = warmed(model := models.Deconvolve(0.01), *given)(*given)
    torch.backends.cuda.cufft_plan_cache.clear()
    assert_close(model(*given), expected)
    assert replays == [True, False]


@needs_gpu
def test_graphs_keep_to_their_memory_and_give_it_back(monkeypatch, replays):
    def reserved():
        torch.cuda.empty_cache()
        return torch.cuda.memory_reserved()

    monkeypatch.setenv("TORCHPD_GRAPHS", "100")
    f = torch.rand(1, 1, 512, 512, device="cuda")
    rof(f)
    before = reserved()
    for weight in range(1, 12):
        warmed(rof, f, weight)(f, weight)
    assert replays == [True] * 11
    assert 20e6 < reserved() - before <= 110e6
    graphs.release()
    assert reserved() <= before + 2**21
    monkeypatch.setenv("TORCHPD_GRAPHS", "0")
    warmed(rof, f)(f)
    assert len(replays) == 11


@needs_gpu
@pytest.mark.parametrize("fault", [torch.cuda.synchronize, lambda: 1 / 0])
def test_a_capture_that_fails_costs_nothing_else(fault, replays):
    @graphs.replayed
    def doubled(x):
        y = 2 * x
        if torch.cuda.is_current_stream_capturing():
            fault()
        return y

    x = torch.rand(9, device="cuda")
    for _ in range(3 * form._PATIENCE):
        assert torch.equal(doubled(x), 2 * x)
    assert not replays
    torch.cuda.empty_cache()
    f = torch.rand(1, 1, 8, 8).pin_memory().cuda() + torch.rand(8, device="cuda")
    assert_close(warmed(rof, f)(f), plainly(rof, f))
    assert replays == [True]


def test_the_forms_that_were_used_longest_ago_make_room(monkeypatch, replays):
    f = torch.rand(1, 1, 8, 8).cuda()
    for weight in (1, 2):
        warmed(rof, f, weight)
    # A process's first capture takes more than later ones.
    first, later = (x.bytes for x in calls._forms(f.device).values())
    monkeypatch.setenv("TORCHPD_GRAPHS", str(round(1e-6 * (first + 1.5 * later))))
    calls._budget.cache_clear()
    rof(f, 1)
    warmed(rof, f, 3)
    assert [bool(x.paths) for x in calls._forms(f.device).values()] == [False, True, True]


def test_a_wait_that_is_no_read_is_noticed_before_a_capture():
    x = torch.rand(9, device="cuda")
    assert capture.rehearsed(lambda: bool(x.any()) and int(x.isnan().sum())) == [True, 0]
    for call in (x.nonzero, x.cpu, x.sum().item, lambda: x[x > 0], torch.ones(2).cuda):
        assert capture.rehearsed(call) is None
