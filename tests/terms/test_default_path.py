"""Every branch of every term goes through a default solve, which records it.

A term takes its branches by shape, dtype and whether a gradient is wanted. The table in `cases.py`
has one shape, and tests that call a term's methods directly never meet the recorder.
"""

import inspect
import itertools
import sys
from contextlib import contextmanager

import pytest
import torch
from cases import CONVEX, SMALL, TERMS, u
from reference import rand, randn
from torch.testing import assert_close

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver
from torchpd import terms as tm
from torchpd.fusion import Engine, engine, recording
from torchpd.operators import Laplacian
from torchpd.terms import bound, geometry, nuclear

REAL, COMPLEX = torch.float64, torch.complex128
# name: (builder(e, w), shape, dtype), for the branches that `TERMS` does not reach
BRANCHES = {
    "Nuclear, one column": (tm.Nuclear, (2, 3, 1, 2), REAL),
    "Nuclear, three columns": (tm.Nuclear, (2, 3, 4, 2), REAL),
    "Nuclear, large": (tm.Nuclear, (2, 6, 5), REAL),
    "Nuclear, large and complex": (tm.Nuclear, (2, 4, 5), COMPLEX),
    "Simplex, sorted": (lambda e, w: tm.Simplex(e), (2, 30, 2), REAL),
    "1-norm ball, entrywise": (lambda e, w: tm.Ball(e, w, (), 1), SMALL, REAL),
    "1-norm ball, one axis": (lambda e, w: tm.Ball(e, w, 1, 1), SMALL, COMPLEX),
    "LInf, short": (tm.LInf, (2, 1, 5), COMPLEX),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_gives_the_conic_answer_and_its_gradient(name):
    build, shape, dtype = BRANCHES[name]
    f, direction = torch.randn(2, *shape, dtype=dtype)
    weight = torch.tensor([0.5, 0.9], dtype=REAL)

    def solved(solver, f):
        return solver(tm.SquaredL2(u - f) + build(u, weight), torch.zeros_like(f))

    exact = ConicSolver(tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert_close(solved(PrimalDualSolver(), f), solved(exact, f), rtol=0, atol=1e-4)
    ends = [
        solved(PrimalDualSolver(), f + h * direction).abs().square().sum() for h in (1e-6, -1e-6)
    ]
    (gradient,) = torch.autograd.grad(
        solved(PrimalDualSolver(), f.requires_grad_()).abs().square().sum(), f
    )
    slope = (gradient.conj() * direction).real.sum()
    assert_close(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-3, atol=1e-6)


def test_the_nuclear_norm_of_a_large_matrix_shrinks_its_singular_values():
    f = torch.rand(2, 12, 10)
    left, values, right = torch.linalg.svd(f, full_matrices=False)
    found = PrimalDualSolver()(tm.SquaredL2(u - f) + tm.Nuclear(u, 0.5), f)
    assert_close(found, left * (values - 0.5).relu()[:, None] @ right, rtol=0, atol=1e-4)


def recordable_lines():
    """The lines of the terms' mathematics, as `(file, number)`, but for the abstract methods."""
    modules = [m for name, m in sys.modules.items() if name.startswith("torchpd.terms.")]
    kinds = {k for m in modules for k in vars(m).values() if inspect.isclass(k)}
    kinds = [k for k in kinds if issubclass(k, tm.Term) and k not in (tm.Term, tm.Prior, tm.Smooth)]
    functions = [vars(k).get(name) for k in kinds for name in (*bound._METHODS, "project")]
    for module in (geometry, nuclear.small, nuclear.large):
        functions += [f for f in vars(module).values() if inspect.getmodule(f) is module]
    codes = [f.__code__ for f in functions if inspect.isfunction(f)]
    return {
        (code.co_filename, line)
        for code in codes
        for *_, line in code.co_lines()
        if line and line > code.co_firstlineno and "NotImplementedError" not in code.co_names
    }


def test_the_tables_take_each_line_of_each_term_through_the_recorder(monkeypatch):
    seen, record = set(), recording.Recorder.recording

    def trace(frame, event, argument):
        seen.add((frame.f_code.co_filename, frame.f_lineno))
        return trace if "terms" in frame.f_code.co_filename else None

    @contextmanager
    def traced(recorder):
        with record(recorder):
            before = sys.gettrace()
            sys.settrace(trace)
            try:
                yield
            finally:
                sys.settrace(before)

    def methods(term, given):
        z, step = given["z"], term.weight
        found = {"prox": term.prox(z, step), "dual": term.conjugate_prox(z.clone(), step, step)}
        abilities = filter(term.function.can, ("value", "conjugate", "gradient", "violation"))
        return found | {name: getattr(term, name)(z) for name in abilities}

    cases = [(TERMS[name](rand, u, 0.5), randn(*SMALL)) for name in CONVEX]
    cases += [(b(u, 0.5), torch.randn(shape, dtype=dtype)) for b, shape, dtype in BRANCHES.values()]
    parts = [(part, x) for term, x in cases for part in term.parts() if not part.hidden]
    arguments = [(part, part.argument({"u": x})) for part, x in parts]
    monkeypatch.setattr(recording.Recorder, "recording", traced)
    # To record is enough: the other tests run what is recorded.
    monkeypatch.setattr(engine, "Program", lambda *given: None)
    for (part, z), needs_gradient in itertools.product(arguments, (False, True)):
        with torch.set_grad_enabled(needs_gradient):
            Engine(bound.BoundTerm(part, z), z, True)._record(methods, [{"z": z}], False)
    assert not sorted(recordable_lines() - seen)


@pytest.mark.parametrize("kind", [PrimalDualSolver, ForwardBackwardSolver])
def test_what_cannot_be_recorded_runs_as_written(kind, monkeypatch):
    def prox(term, z, step):
        return z / (1 + step) if z.is_contiguous() else z / (step + 1)

    def solved(**settings):
        energy = tm.Power(u - f, 2) + tm.SquaredL2(Laplacian() @ u, 0.1)
        x = kind(**settings)(energy, f)
        return x, *torch.autograd.grad(x.square().sum(), f)

    f = rand(2, 1, 5, 6).requires_grad_()
    monkeypatch.setattr(tm.Power, "prox", prox)
    engine._recordings.cache_clear()
    with pytest.warns(RuntimeWarning, match="cannot be fused .is_contiguous gives no tensor"):
        found = solved()
    assert_close(found, solved(compile=False))
    with pytest.raises(RuntimeError, match=r"compile=True, but .* cannot be fused"):
        solved(compile=True)
