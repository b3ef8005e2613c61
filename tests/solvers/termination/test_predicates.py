"""Each predicate of the verdict on its own, on numbers that are chosen by hand."""

import math
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torchpd.solvers.steps.stepper import Displacement
from torchpd.solvers.termination import estimate, parameters, progress, verdict
from torchpd.solvers.termination.estimate import Estimate
from torchpd.solvers.termination.history import Check, History
from torchpd.solvers.termination.residuals import Residuals

TOL, INF, NAN = 1e-4, math.inf, math.nan


def record(kind, dtype=torch.float64, **given):
    """Fields that are not given are zero."""
    fields = dict.fromkeys(kind._fields, 0.0) | given
    return kind(
        **{k: torch.tensor(x, dtype=None if type(x) is bool else dtype) for k, x in fields.items()}
    )


def stepper(adapts=True, slow_modes=False, is_global=False, has_momentum=False):
    duals = [SimpleNamespace(function=SimpleNamespace(is_global=is_global), like=torch.zeros(1))]
    return SimpleNamespace(
        needs_two_passes=slow_modes or not adapts,
        is_preconditioned=False,
        has_momentum=has_momentum,
        may_hide_slow_modes=slow_modes,
        method=SimpleNamespace(duals=duals),
    )


CHECK = record(Check, tol=TOL, aim=TOL, clock=100, interval=20, full_interval=20, resolution=1e-7)


@pytest.mark.parametrize("predicate", [verdict.is_feasible, verdict.is_proved])
def test_a_violation_or_a_bound_passes_up_to_tol_and_never_as_nan(predicate):
    found = predicate(torch.tensor([0, TOL / 2, 2 * TOL, INF, NAN]), TOL)
    assert found.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("kind", "error", "before", "expected"),
    [
        (stepper(), 1e-5, INF, True),
        (stepper(), 1e-3, 1e-5, False),
        (stepper(slow_modes=True), 1e-5, 1e-3, False),
        (stepper(adapts=False), 1e-5, 1e-3, False),
        (stepper(slow_modes=True), 1e-5, 1e-5, True),
    ],
)
def test_is_settled(kind, error, before, expected):
    given = record(Estimate, trusted=error), record(History, trusted=before)
    assert verdict.is_settled(kind, *given, TOL) == expected


@pytest.mark.parametrize(
    ("error", "slow_modes", "expected"),
    [(0.1, True, True), (0.5, True, False), (0.1, False, False)],
)
def test_is_falling(error, slow_modes, expected):
    given = torch.tensor(error), record(History, error=1.0)
    assert estimate.is_falling(stepper(slow_modes=slow_modes), *given) == expected


@pytest.mark.parametrize(("rate", "expected"), [(0.5, False), (1.3, False), (4.6, True)])
def test_a_steady_drift_is_not_speeding_up(rate, expected):
    assert estimate.is_speeding_up(record(Displacement, rate=rate)) == expected


@pytest.mark.parametrize(("error", "expected"), [(0.1, True), (0.3, False)])
def test_a_momentum_may_fall_faster(error, expected):
    given = torch.tensor(error), record(History, error=1.0)
    assert estimate.is_falling(stepper(adapts=False, has_momentum=True), *given) == expected


@pytest.mark.parametrize("violation", [0.0, 1.0])
@pytest.mark.parametrize(("bound", "error"), [(0.0, 1.0), (1.0, 0.0), (1.0, 1.0)])
def test_nothing_converges_that_is_not_feasible(violation, bound, error):
    given = (
        record(Residuals, violation=violation),
        record(Estimate, bound=bound, trusted=error),
    )
    expected = not violation and not (bound and error)
    assert verdict.is_converged(stepper(), *given, record(History), TOL) == expected


@pytest.mark.parametrize(("rate", "expected"), [(0.1, 7.5), (0.95, 19.0), (1.0, INF), (INF, INF)])
def test_the_remaining_displacements_are_a_geometric_series(rate, expected):
    moved = record(Displacement, rate=rate)
    assert estimate.remaining_displacements(moved, CHECK).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("move", "residual", "expected"),
    [(1e-20, 1e-20, False), (1e-32, 1.0, True), (1.0, 1e-32, True)],
)
def test_is_stuck(move, residual, expected):
    given = record(Residuals, stationarity=residual), record(Displacement, primal=move, size=1.0)
    assert estimate.is_stuck(*given) == expected


@pytest.mark.parametrize(
    ("gap", "coupling", "is_global", "expected"),
    [
        (1e-6, 1.0, False, False),
        (1e-10, 1.0, False, True),
        (0.0, 0.0, False, False),
        (2e-7, 1.0, False, False),
        (2e-7, 1.0, True, True),
    ],
)
def test_is_locked(gap, coupling, is_global, expected):
    residuals = record(Residuals, torch.float32, dual_gap=gap, magnitude=1.0)
    given = residuals, torch.tensor(1e-6), record(Displacement, coupling=coupling)
    assert estimate.is_locked(stepper(is_global=is_global), *given) == expected


@pytest.mark.parametrize("step", [1e-9, 1.0])
@pytest.mark.parametrize(
    ("slope", "contrast", "expected"), [(1.0, 1.0, True), (0.01, 1.0, False), (1.0, 0.01, False)]
)
def test_is_creeping_whatever_the_step(slope, contrast, expected, step):
    residuals = record(Residuals, energy=-1.0, stationarity=step * slope**2, contrast=contrast)
    assert estimate.is_creeping(residuals, record(Displacement, size=1 / step)) == expected


@pytest.mark.parametrize(
    ("degree", "expected"), [(1, True), (2, True), (0.01, False), (100, False)]
)
def test_is_homogeneous(degree, expected):
    assert (
        estimate.is_homogeneous(record(Residuals, energy=3.0, radial_slope=3.0 * degree))
        == expected
    )


@pytest.mark.parametrize(
    ("dtype", "sensitivity", "is_stuck", "slow_modes", "expected"),
    [
        (torch.float32, 1e3, False, True, True),
        (torch.float32, 1e6, False, False, False),
        (torch.float32, 1e3, True, False, True),
        (torch.float32, 1e3, True, True, False),
        (torch.float64, 1e20, True, True, True),
    ],
)
def test_is_resolved(dtype, sensitivity, is_stuck, slow_modes, expected):
    given = torch.tensor(sensitivity, dtype=dtype), torch.tensor(is_stuck), CHECK
    assert estimate.is_resolved(stepper(slow_modes=slow_modes), *given) == expected


def test_a_plateau_counts_the_change_of_the_energy_and_the_gap():
    now = record(Residuals, energy=2.0, magnitude=2.0, dual_gap=0.25)
    assert estimate.plateau_error(now, record(History, energy=2.2)).item() == pytest.approx(1.0)


@pytest.mark.parametrize(("now", "expected"), [(0.8, False), (0.95, True), (2.0, True)])
def test_a_fall_like_one_over_the_count_is_progress(now, expected):
    assert progress.has_not_fallen(torch.tensor(now), torch.tensor(1.0), CHECK) == expected


@pytest.mark.parametrize(
    ("now", "before", "expected"),
    [
        ({"violation": 0.1}, {"violation": 0.1}, True),
        ({"violation": 0.1}, {"violation": 0.2}, False),
        ({"violation": 1e-6}, {"violation": 1e-6}, False),
        ({"violation": 1e-6, "violation_beyond_rounding": 1e-6}, {"violation": 1e-6}, True),
        ({"violation": 0.1}, {"violation": 0.1, "has_converged": 1.0}, False),
        ({"energy": -2.0}, {"energy": -1.0}, True),
        ({"energy": -1.01}, {"energy": -1.0}, False),
        ({"energy": 1.0}, {"energy": 2.0}, False),
    ],
)
def test_is_drifting(now, before, expected):
    assert (
        progress.is_drifting(record(Residuals, **now), record(History, **before), CHECK) == expected
    )


@pytest.mark.parametrize(
    ("sensitivity", "is_stuck", "violation", "expected"),
    [
        (1.0, False, 0.0, False),
        (1e16, False, 0.0, True),
        (1.0, True, 0.0, True),
        (1.0, True, 1.0, False),
    ],
)
def test_is_at_rounding(sensitivity, is_stuck, violation, expected):
    found = record(Estimate, error=0.1, sensitivity=sensitivity, is_stuck=is_stuck)
    assert progress.is_at_rounding(record(Residuals, violation=violation), found, CHECK) == expected


@pytest.mark.parametrize(
    ("error", "stationarity", "expected"), [(1.0, 1.0, True), (0.5, 1.0, False), (1.0, 0.25, False)]
)
def test_is_idle(error, stationarity, expected):
    now, before = (
        record(Residuals, stationarity=stationarity),
        record(History, error=1.0, stationarity=1.0),
    )
    assert progress.is_idle(now, torch.tensor(error), before, CHECK) == expected


@pytest.mark.parametrize(
    ("magnitude", "violation", "expected"),
    [(1e-9, 0.0, True), (1e-3, 0.0, False), (0.0, 1e-9, False)],
)
def test_may_be_zero(magnitude, violation, expected):
    now = record(Residuals, magnitude=magnitude, violation_beyond_rounding=violation)
    given = record(Estimate, is_stuck=False), record(History, largest=1.0), CHECK
    assert progress.may_be_zero(now, *given) == expected


def test_a_sample_rests_for_longer_the_further_off_it_is():
    errors = torch.tensor([0, 5e-4, 5e-3, 5e-1, NAN], dtype=torch.float64)
    assert progress.rest(errors, CHECK).tolist() == [0, 0, 10, 20, 0]


def test_the_manual_has_every_parameter_with_its_value():
    page = (Path(__file__).parents[3] / "docs/algorithm.md").read_text()
    table = {name: float(x) for name, x in re.findall(r"^\| `([A-Z]+)` \| (\S+) \|", page, re.M)}
    assert table == {name: x for name, x in vars(parameters).items() if name.isupper()}
