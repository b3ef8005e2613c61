"""What users stored with a release opens, and keeps its answers."""

import pytest
import torch
from model_table import plain
from releases import STORED, networks, solves, stored, u
from torch.testing import assert_close

from torchpd import PrimalDualSolver
from torchpd.terms import TGV, SquaredL2

RELEASES = "5d81d12", "84fd55e", "67ae3d6"
SOLVES = [(release, name) for release in RELEASES[1:] for name in solves(release)]
NETWORKS = [(release, name) for release in RELEASES for name in networks(release)]
# The changelog says why these have other answers: the automatic weight, the costs of Stereo, and a
# burst whose frames are copies.
CHANGED = "learned steps", "Stereo", "MultiFrameSuperResolve"


def test_a_state_of_the_first_release_opens():
    """The file holds 20 iterations of this energy."""
    f = torch.arange(48.0).reshape(1, 1, 6, 8).sin()
    energy = SquaredL2(u - f) + TGV(u, 0.3)
    state = torch.load(STORED / "state_5d81d12.pt", weights_only=True)
    resumed = PrimalDualSolver().solve(energy, f, state)
    assert_close(resumed.energy, PrimalDualSolver().solve(energy, f).energy, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("release", "name"), SOLVES)
def test_a_state_from_any_phase_goes_on_to_its_answer(release, name):
    solver, energy, start = solves(release)[name]
    wide = torch.promote_types(start.dtype, torch.float64)
    for saved in stored(f"states_{release}")[name]:
        found = solver.solve(energy, start, saved["state"])
        if solver.tol is None:
            assert_close(found.x, saved["answer"], rtol=1e-6, atol=1e-5)
            continue
        assert found.converged.all()
        assert (
            energy(found.x.to(wide)) <= energy(saved["answer"].to(wide)) * (1 + solver.tol)
        ).all()


@pytest.mark.parametrize(("release", "name"), [s for s in SOLVES if s[1] != "fixed count"])
def test_a_finished_state_stays_finished(release, name):
    solver, energy, start = solves(release)[name]
    saved = stored(f"states_{release}")[name][-2]
    found = solver.solve(energy, start, saved["state"])
    assert_close(found.x, saved["answer"], rtol=1e-6, atol=1e-6)
    assert not found.iterations.any()


@pytest.mark.parametrize(("release", "name"), NETWORKS)
def test_a_trained_network_opens_whole_and_keeps_its_answer(release, name):
    (model, inputs), saved = networks(release)[name], stored(f"networks_{release}")[name]
    model.load_state_dict(saved["state_dict"])
    assert_close(model.state_dict(), saved["state_dict"], rtol=0, atol=0)
    if name == "regulariser":
        # The noise as those releases estimated it.
        model.noise = 0.082417607
    if name not in CHANGED:
        assert_close(plain(model)(*inputs), saved["answer"], rtol=0, atol=1e-5)
