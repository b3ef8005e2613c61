"""A constructor's argument that is assigned later is obeyed or refused, never ignored."""

import pytest
import torch
from cases import u
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models, terms
from torchpd import operators as op

F = torch.arange(128.0).square().sin().reshape(1, 2, 8, 8) / 2 + 0.5
SHORT, DIAGONAL = PrimalDualSolver(3, None), PrimalDualSolver(3, None, "diagonal")


def result(thing):
    if isinstance(thing, terms.Term):
        return SHORT(terms.SquaredL2(u - F) + thing, F)
    if isinstance(thing, op.Operator):
        return SHORT(terms.SquaredL2(u - F) + terms.L1(thing @ u, 0.1), F)
    return thing(F[:, :1])


OBEYED = [
    (terms.L21, {"expression": u}, "dim", 2),
    (terms.Ball, {"expression": u}, "dim", 1),
    (terms.Ball, {"expression": u, "dim": 1}, "dim", None),
    (terms.Ball, {"expression": u}, "p", 1),
    (terms.Equal, {"expression": u, "value": F}, "value", 0.3),
    (terms.Equal, {"expression": u}, "value", 1 - F),
    (terms.TV, {"expression": u}, "delta", 5.0),
    (op.Blur, {"kernel": F[0, 0, :3, :3]}, "boundary", "circular"),
    (op.Downsample, {"factor": 2}, "mode", "stride"),
    (op.Framelet, {}, "order", "cubic"),
    (op.LinearMap, {"forward": torch.neg}, "forward", torch.fliplr),
    (models.Denoise, {"weight": 0.1}, "regularizer", "tgv"),
    (
        models.SuperResolve,
        {"scale": 2, "regularizer": "learned", "blur": "box"},
        "solver",
        DIAGONAL,
    ),
    (models.Denoise, {}, "noise", 0.01),
    (models.Denoise, {"regularizer": lambda x, sigma: x}, "regularizer", lambda x, sigma: x / 2),
    (models.Denoise, {"solver": SHORT}, "solver", None),
    (models.SuperResolve, {"scale": 2}, "blur", 1.0),
    (models.SuperResolve, {"scale": 2, "blur": 1.0}, "blur", "lanczos"),
    (models.SuperResolve, {"scale": 2, "regularizer": "learned"}, "blur", 1.0),
]
REFUSED = [
    (terms.TV(u), {"isotropic": False, "couple_channels": False, "ndim": 1, "spacing": 2.0}),
    (terms.TV(u), {"boundary": "zero"}),
    (terms.TGV(u), {"couple_channels": False, "ndim": 1, "spacing": 2.0}),
    (op.Gradient(), {"ndim": 1, "spacing": 2.0, "boundary": "zero", "method": "fast"}),
    (op.Wavelet("haar", 1), {"name": "db2"}),
    (op.Blur(F[0, 0]), {"boundary": "wrap"}),
    (models.Denoise(), {"regularizer": "learned", "fidelity": "L1", "learnable": True, "ndim": 3}),
    (models.Inpaint(regularizer="learned"), {"regularizer": "tv"}),
    (models.SuperResolve(2), {"scale": 3, "noise": -1, "gamma": "log", "strength": -1}),
    (models.Denoise(regularizer=lambda x, sigma: x), {"regularizer": "tv"}),
    (PrimalDualSolver(), {"tol": 0, "max_iter": 0, "steps": "fast", "gradient": "exact"}),
]


@pytest.mark.parametrize(("kind", "given", "name", "value"), OBEYED)
def test_an_assigned_setting_is_obeyed(kind, given, name, value):
    before = result(thing := kind(**given))
    setattr(thing, name, value)
    assert_close(result(thing), result(kind(**given | {name: value})), rtol=0, atol=0)
    assert name == "forward" or not torch.equal(result(thing), before)


@pytest.mark.parametrize(("thing", "settings"), REFUSED)
def test_an_assignment_that_cannot_be_obeyed_is_refused(thing, settings):
    for name, value in settings.items():
        setattr(thing, name, before := getattr(thing, name))
        with pytest.raises((AttributeError, ValueError), match=name):
            setattr(thing, name, value)
        assert getattr(thing, name) == before


def test_compile_of_a_solver_can_be_assigned():
    solver = PrimalDualSolver()
    solver.compile = False
    assert "compiled: no" in solver.explain(terms.TV(u), F)
