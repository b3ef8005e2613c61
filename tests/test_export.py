"""A fixed count in forward mode, under `torch.export` with a dynamic batch, and in ONNX."""

import os

import pytest
import torch
from cases import OPERATORS, SMALL, TERMS, u
from model_table import MODELS, make
from reference import rand
from torch import nn
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.terms import L1, TV, Nuclear, SquaredL2

NAMES = [*TERMS, *OPERATORS]
NOT_IN_ONNX = {"Quadratic": "Quadratic", "sparse matrix": "Matrix"}
NOT_IN_ONNX |= dict.fromkeys(("fourier", "masked fourier"), "Fourier")
# An export takes seconds. Cases that begin with these words have passed, and run again only if
# TORCHPD_BUILD_ALL is set. So a new one is exported by default.
PASSED = """
    SquaredL2 L1 L21 L2 LInf Huber KL Linear Power Exp NegLog Nuclear Box NonNegative Equal Simplex
    Ball SecondOrderCone TV Roughness TGV BrightnessConstancy Prior gradient divergence curl
    laplacian hessian symmetric blur convolution average stride bicubic warp dense framelet radon
    wavelet varying sum new identity multiply linear forward composition slice repeated
    reshape block Entropy Smooth Smooth,
""".split()  # noqa: SIM905
IS_THOROUGH = bool(os.environ.get("TORCHPD_BUILD_ALL"))
EXPORTED = [
    n for n in NAMES if n not in NOT_IN_ONNX and (IS_THOROUGH or n.split()[0] not in PASSED)
]
DYNAMIC = ({0: torch.export.Dim.DYNAMIC},)


class Layer(nn.Module):
    def __init__(self, term, count):
        super().__init__()
        self.term, self.solver = term, PrimalDualSolver(count, None, compile=False)

    def forward(self, f):
        return self.solver(SquaredL2(u - f) + self.term, f)


def layer_of(name, count):
    """Its tensors serve any batch. It comes with the shape of a sample."""

    def shared(*shape):
        is_per_sample = shape[0] == 2 and len(shape) in (1, 4) and not name.startswith("conv")
        return torch.rand((1, *shape[1:]) if is_per_sample else shape)

    if name in TERMS:
        return Layer(TERMS[name](shared, u, 0.3), count), SMALL[1:]
    build, shape, _ = OPERATORS[name]
    return Layer(L1(build(shared) @ u, 0.1), count), shape[1:]


@pytest.mark.parametrize("name", NAMES)
def test_forward_mode_agrees_with_differences_and_is_finite_on_a_flat_sample(name):
    layer, shape = layer_of(name, 2)
    f, v = rand(2, *shape), rand(2, *shape) - 0.5
    f[0] = 0.5
    slope = torch.func.jvp(layer.double(), (f,), (v,))[1]
    assert slope.isfinite().all()
    expected = (layer(f + 1e-7 * v) - layer(f - 1e-7 * v)) / 2e-7
    assert_close(slope[1], expected[1], rtol=0, atol=1e-5)


def assert_exports(layer, shape):
    few, many = torch.rand(3, *shape), torch.rand(5, *shape)
    program = torch.onnx.export(
        layer.eval(), (few,), dynamic_shapes=DYNAMIC, dynamo=True, optimize=False, verbose=False
    )
    assert_close(program.exported_program.module()(many), layer(many), rtol=0, atol=1e-4)
    assert_close(program(many)[0], layer(many), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", EXPORTED)
def test_export_and_onnx_with_a_dynamic_batch(name):
    assert_exports(*layer_of(name, 1))


def test_a_bank_and_tv_export_past_their_first_check():
    class Network(Layer):
        def forward(self, f):
            return self.solver(SquaredL2(u - f) + self.term(u) + TV(u[:, :, 1:], 0.05), f)

    assert_exports(Network(models.FilterBank(2, 2), 5), (1, 5, 6))


LEARNED = ["Denoise", "Deconvolve", "Inpaint", "SuperResolve"]
MODELS_TO_EXPORT = [*((name, None) for name in MODELS), *((name, "learned") for name in LEARNED)]


@pytest.mark.parametrize(
    ("name", "regularizer"), MODELS_TO_EXPORT if IS_THOROUGH else [("Denoise", "learned")]
)
def test_a_model_exports_with_a_dynamic_batch(name, regularizer):
    options = {"regularizer": regularizer} if regularizer else {}
    model, inputs = make(name, PrimalDualSolver(2, None, compile=False), **options)
    for solver in (x for x in model.modules() if isinstance(x, PrimalDualSolver)):
        solver.max_iter = 2
    few = tuple(x.float() if x.is_floating_point() else x for x in inputs)
    many = [torch.cat([x, x.flip(-1)]) if x.ndim > 3 else x for x in few]
    shapes = tuple(DYNAMIC[0] if x.ndim > 3 else None for x in few)
    program = torch.onnx.export(
        model.eval(), few, dynamic_shapes=shapes, dynamo=True, optimize=False, verbose=False
    )
    assert_close(program.exported_program.module()(*many), model(*many), rtol=0, atol=1e-4)
    assert_close(program(*many)[0], model(*many), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", NOT_IN_ONNX)
def test_what_onnx_lacks_is_named(name, monkeypatch):
    layer, shape = layer_of(name, 1)
    f = torch.rand(3, *shape)
    if IS_THOROUGH:
        assert_close(torch.export.export(layer, (f,), dynamic_shapes=DYNAMIC).module()(f), layer(f))
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    with pytest.raises(ValueError, match=f"{NOT_IN_ONNX[name]}.* cannot go to ONNX"):
        layer(f)
    with pytest.raises(ValueError, match="Nuclear"):
        Layer(Nuclear(u), 1)(torch.rand(1, 5, 5, 2))
