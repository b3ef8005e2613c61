import subprocess
import sys

import pytest
import torch
from cases import u
from reference import camera, randn
from torch.testing import assert_close

from torchpd import ForwardBackwardSolver, PrimalDualSolver
from torchpd.terms import L1, TGV, TV, SquaredL2

KILLED = """
import os, sys, torch
from torchpd import PrimalDualSolver, Variable
from torchpd.terms import TGV, SquaredL2

def save(solution):
    torch.save(solution.state, sys.argv[1] + "/state.pt")
    if solution.converged.any():
        os.kill(os.getpid(), 9)

u, f = Variable("u"), torch.load(sys.argv[1] + "/f.pt")
energy = SquaredL2(u - f) + TGV(u, torch.tensor([0.01, 0.3]))
PrimalDualSolver().solve(energy, f, callback=save)
"""


def test_a_killed_solve_resumes_to_the_same_answer(tmp_path):
    f = camera(24) + 0.1 * randn(2, 1, 24, 24)
    torch.save(f, tmp_path / "f.pt")
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path]).returncode != 0
    energy, solver = SquaredL2(u - f) + TGV(u, torch.tensor([0.01, 0.3])), PrimalDualSolver()
    resumed = solver.solve(energy, f, torch.load(tmp_path / "state.pt", weights_only=True))
    whole = solver.solve(energy, f)
    assert torch.equal(resumed.x, whole.x)
    assert 0 == resumed.iterations[0] < resumed.iterations[1] < whole.iterations[1]


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_two_short_runs_equal_a_long_one(kind):
    f = camera(16)
    energy = SquaredL2(u - f) + TV(u, 0.2, delta=0.01)
    state = kind(18, None).solve(energy, f).state
    for _ in range(2):
        assert torch.equal(kind(22, None).solve(energy, f, state).x, kind(40, None)(energy, f))
    assert kind().solve(energy, f, state).converged


@pytest.mark.parametrize(("weight", "shift"), [(0.11, 0), (0.5, 0), (0.01, 0), (0.1, 0.05)])
@pytest.mark.parametrize("fidelity", [SquaredL2, L1])
def test_going_on_with_other_weights_or_data(fidelity, weight, shift):
    f, solver, gain = camera(32) + 0.1 * randn(32, 32), PrimalDualSolver(), 1 + 5 * (fidelity is L1)
    state = solver.solve(fidelity(u - f) + TV(u, gain * 0.1), f).state
    changed = fidelity(u - (f + shift * randn(32, 32))) + TV(u, gain * weight)
    best = PrimalDualSolver(50_000, 1e-6).solve(changed, f)
    assert_close(solver.solve(changed, f, state).energy, best.energy, rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
def test_a_run_cut_off_at_any_count_is_judged_rightly_and_goes_on():
    f = camera(16) * torch.tensor([0.0, 1.0]).view(2, 1, 1, 1)
    energy = L1(u - f) + TV(u, 2.0)
    best = PrimalDualSolver(tol=1e-7).solve(energy, f).energy
    for count in (1, 3, 6, 21, 58, 75, 76, 97, 126, 163):
        cut = PrimalDualSolver(count).solve(energy, f)
        assert_close(cut.energy[cut.converged], best[cut.converged], rtol=1e-4, atol=0)
        assert_close(PrimalDualSolver().solve(energy, f, cut.state).energy, best, rtol=1e-4, atol=0)


def test_a_foreign_state_is_refused():
    f, solver = camera(8), PrimalDualSolver()
    energy = SquaredL2(u - f) + TV(u, 0.1, delta=0.1)
    state = solver.solve(energy, f).state
    with pytest.raises(ValueError, match="another energy"):
        solver.solve(L1(u - f) + TV(u, 0.1, delta=0.1), f, state)
    with pytest.raises(ValueError, match="another energy"):
        solver.solve(SquaredL2(u - f) + TV(u, 0.1), f, state)
    with pytest.raises(ValueError, match="from a primal-dual solver"):
        ForwardBackwardSolver().solve(energy, f, state)
    with pytest.raises(ValueError, match="format 3"):
        solver.solve(energy, f, {**state, "format": 3})
