"""Samples that change their preconditioner or their precision on the way."""

import io

import pytest
import skimage.data
import torch
from cases import u
from emitters import assert_same_as_plain
from reference import camera, gaussian, rand, randn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torchpd import ConicSolver, LearnedSteps, PrimalDualSolver, Status
from torchpd.operators import Blur, Fourier, Matrix
from torchpd.solvers.steps import forecast
from torchpd.solvers.steps.phases import Phase
from torchpd.solvers.steps.stepper import StepState
from torchpd.terms import L1, TV, Box, Entropy, Equal, Linear, Simplex, SquaredL2


def rof(f, weight):
    return SquaredL2(u - f) + TV(u, weight)


def mixed():
    """The samples stay diagonal, take the circulant preconditioner, and go on in float64."""
    f = (
        camera(20) + 0.1 * randn(3, 1, 20, 20) + torch.tensor([0, 0, 1.5e3]).view(3, 1, 1, 1)
    ).float()
    return f, torch.tensor([0.05, 2.0, 0.1])


def stored(state):
    torch.save(state, buffer := io.BytesIO())
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


@pytest.mark.parametrize(("weight", "allowed"), [(1.0, 160), (10.0, 450)])
def test_strong_weights_take_few_iterations(weight, allowed):
    f = torch.tensor(skimage.data.camera()[::2, ::2] / 255)[None, None] + 0.1 * randn(256, 256)
    for solver in (PrimalDualSolver(allowed), PrimalDualSolver(allowed, None)):
        solution = solver.solve(rof(f.float(), weight), f.float())
        # The gap is a proof.
        assert solution.gap <= 1e-4 * solution.energy


def test_a_block_that_sees_nothing_does_not_hide_the_gain_of_a_preconditioner():
    f, solver, known = camera(64), PrimalDualSolver(120, None), torch.arange(64) % 63 == 0
    blind, energy = TV(torch.zeros_like(f) * u), Equal(u, f, known) + TV(u, delta=1.0)
    for order in (blind + energy, energy + blind):
        assert solver.solve(order, f).state["phase"] == 4


def test_explain_names_the_preconditioner_only_where_it_is_taken():
    f, weights = mixed()
    text = PrimalDualSolver().explain(rof(f, weights), f)
    assert "from iteration 16 for samples [1]: a circulant preconditioner for u" in text
    assert "for samples [2]: diagonal" in text
    assert "in float64" in text
    assert "preconditioner" not in PrimalDualSolver().explain(rof(f[:1], 0.1), f[:1])
    assert "preconditioner" not in PrimalDualSolver(50, None).explain(rof(f, 10.0), f)
    assert "a dense preconditioner" in PrimalDualSolver().explain(
        L1(Matrix(randn(9, 4)) @ u - randn(1, 9))
    )


@pytest.mark.parametrize("settings", [{}, {"max_iter": 100, "tol": None}])
def test_samples_in_different_phases_do_not_affect_each_other(settings):
    (f, weights), solver = mixed(), PrimalDualSolver(**settings)
    together = solver.solve(rof(f, weights), f)
    for k in range(3):
        alone = solver.solve(rof(f[[k]], weights[[k]]), f[[k]])
        assert_close(together.x[[k]], alone.x, rtol=1e-6, atol=0)
        assert together.iterations[k] == alone.iterations
        assert together.status[k] == alone.status[0]


def test_a_solve_resumes_from_every_check_to_the_same_answer():
    (f, weights), solver, states = mixed(), PrimalDualSolver(), []
    whole = solver.solve(rof(f, weights), f, callback=lambda s: states.append(stored(s.state)))
    assert whole.state["phase"].unique().numel() == 3
    for state in [*states[1::3], stored(whole.state)]:
        resumed = solver.solve(rof(f, weights), f, state)
        assert torch.equal(resumed.x, whole.x)
        assert resumed.converged.all()
    assert not resumed.iterations.any()
    swapped = rof(f, torch.tensor([2.0, 0.05, 0.05]))
    expected = solver.solve(swapped, f).energy
    assert_close(solver.solve(swapped, f, whole.state).energy, expected, rtol=2e-4, atol=0)


def test_a_callback_stops_samples_that_wait_for_another_phase():
    f, weights = mixed()
    found = PrimalDualSolver().solve(
        rof(f, weights), f, callback=lambda s: bool(s.iterations[0] > 20)
    )
    assert found.status == [Status.STOPPED] * 3
    assert found.iterations.tolist() == [21, 16, 21]


def test_a_state_that_may_not_switch_keeps_its_diagonal_steps():
    f, solver = camera(16), PrimalDualSolver(100, None)
    state = PrimalDualSolver(6, None).solve(rof(f, 5.0), f).state
    assert solver.solve(rof(f, 5.0), f, state).state["phase"] > 0
    state["may_switch"] = False
    assert torch.equal(solver.solve(rof(f, 5.0), f, state).x, diagonal(rof(f, 5.0), f, 106))


def diagonal(energy, f, count):
    """Short fixed counts never leave diagonal steps."""
    state = PrimalDualSolver(count - 50, None).solve(energy, f).state
    return PrimalDualSolver(50, None).solve(energy, f, state).x


def test_learned_steps_give_the_answers_of_the_first_release():
    f, steps = torch.arange(48.0).reshape(1, 1, 6, 8).sin().double(), LearnedSteps(120).double()
    steps.log_tau.data = -0.5 * torch.arange(120.0).sin().abs().double()
    expected = [0.03017286158371539, 0.040821037998347104, 0.0497116379076153]
    x = PrimalDualSolver(120, None, steps)(rof(f, 2.0), f)
    assert_close(x[0, 0, 0, :3].tolist(), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("name", ["hole", "blurred", "complex", "volume"])
def test_preconditioners_against_an_interior_point_method(name, monkeypatch):
    monkeypatch.setattr(forecast, "is_stiff", lambda at, samples, limit: samples)
    f, known = camera(13), rand(13, 13) < 0.3
    blur, volume, wave = Blur(gaussian(5, 1), "valid"), rand(2, 2, 3, 5, 6), Fourier()(f)
    energy, start = {
        "hole": (TV(u) + Equal(u, f, known), f * known),
        "blurred": (L1(blur @ u - blur(f)) + TV(u, 0.1) + Box(u, 0.2, 0.5), f),
        "complex": (rof(wave, 0.1), wave),
        "volume": (SquaredL2(u - volume, volume) + TV(u, 0.1, ndim=3, spacing=(3, 1, 1)), volume),
    }[name]
    assert "a circulant preconditioner" in PrimalDualSolver().explain(energy, start)
    found = PrimalDualSolver().solve(energy, start)
    assert_close(found.energy, ConicSolver().solve(energy, start).energy, rtol=1e-4, atol=0)
    assert not found.infeasibility.any()


@pytest.mark.parametrize("mode", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("preconditioner", ["circulant", "dense"])
def test_unrolled_gradients_follow_the_change_of_preconditioner(preconditioner, mode):
    f, A = rand(1, 1, 5, 6).requires_grad_(), randn(40, 30).requires_grad_()

    def build(f=f, A=A):
        return (
            rof(f, 3.0)
            if preconditioner == "circulant"
            else L1(Matrix(A) @ u - 1) + SquaredL2(u - f)
        )

    solver = PrimalDualSolver(100, None, gradient=mode)
    assert preconditioner in solver.explain(build(), f)
    assert gradcheck(lambda *given: solver(build(*given), given[0]), (f, A), fast_mode=True)
    assert_same_as_plain(build, f, [f, A], max_iter=100, tol=None, gradient=mode)


def test_entropy_on_the_simplex_changes_its_phase_from_an_iterate_below_zero():
    costs = 3 * torch.rand(1, 3, 8, 8)
    energy = Linear(u, costs) + Simplex(u) + Entropy(u, 0.01) + TV(u, 0.05)
    solver, start = PrimalDualSolver(2, None), torch.full_like(costs, 1 / 3)
    state = solver.solve(energy, start).state
    assert state["point"]["x/u"].min() < 0
    policy = solver._policy(energy, solver._problem(energy, start, None))
    given = state["point"], StepState(**state["step_state"])
    point, _ = policy.adopted(Phase.DIAGONAL, Phase.PRECONDITIONED, *given)
    assert all(x.isfinite().all() for x in point.values())
