"""`TVLayer`, and the models in networks and in torchvision's pipelines."""

import pytest
import torch
from cases import u
from model_table import MODELS, make, plain
from reference import camera, rand
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchpd import ConicSolver, LearnedSteps, PrimalDualSolver, models
from torchpd.terms import TV, SquaredL2


def test_the_layer_approaches_the_prox_of_each_channel():
    x, layer = rand(2, 3, 6, 7), models.TVLayer(3, iterations=600).double()
    layer.log_weight.data += torch.tensor([-2.0, 0, 1])
    smoothness = TV(u, layer.weight.detach().view(1, 3, 1, 1), isotropic=False)
    expected = ConicSolver()(SquaredL2(u - x) + smoothness, x)
    assert_close(layer(x), expected, rtol=0, atol=1e-4)
    layer.sharpen = True
    assert_close(layer(x[0]), 2 * x[0] - expected[0], rtol=0, atol=1e-4)


def test_the_layer_has_gradients_and_compiles_whole():
    x, layer = rand(2, 2, 5, 6).requires_grad_(), models.TVLayer(2, iterations=3).double()
    assert torch.autograd.gradcheck(lambda x, _: layer(x), (x, layer.log_weight), fast_mode=True)
    both = layer, torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(*(torch.autograd.grad(f(x).square().sum(), (x, layer.log_weight)) for f in both))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_layer_keeps_dtype_and_memory_format(dtype):
    x = torch.rand(2, 4, 5, 6).to(dtype, memory_format=torch.channels_last)
    found = (layer := models.TVLayer(4).to(dtype))(x)
    assert (found.dtype, found.stride()) == (dtype, x.stride())
    assert_close(found, layer(x.float()).to(dtype))
    assert layer(x[:0]).shape == (0, 4, 5, 6)
    with pytest.raises(ValueError, match=r"\(B, 4, H, W\)"):
        layer(x[:, :3])


@pytest.mark.parametrize(
    "build",
    [
        *(lambda w, s, r=r: models.Denoise(w, "l2", r, solver=s) for r in ("tv", "tgv", "hessian")),
        lambda w, s: models.SuperResolve(2, w, solver=s, regularizer="hessian"),
        lambda w, s: lambda f: models.Inpaint(w, "tgv", s)(f, torch.arange(6) % 3 > 0),
    ],
)
def test_a_weight_per_channel_solves_each_channel_alone(build):
    f, weights = rand(1, 1, 6, 6).expand(-1, 2, -1, -1), torch.tensor([0.02, 0.2]).double()
    solver = PrimalDualSolver(tol=1e-7, compile=False)
    alone = torch.cat([build(float(w), solver)(f[:, :1]) for w in weights], 1)
    assert_close(build(weights.view(2, 1, 1), solver)(f), alone, rtol=0, atol=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_an_empty_batch_gives_an_empty_answer_and_gradients(name):
    model, inputs = make(name, learnable=True)
    found = model(*(x[:0] if x.ndim > 3 else x for x in inputs))
    assert found.shape == (0, *model(*inputs).shape[1:])
    assert torch.autograd.grad(found.sum(), model.log_gain)[0] == 0


def test_a_solver_takes_an_empty_batch():
    f = torch.empty(0, 1, 4, 4)
    assert PrimalDualSolver()(SquaredL2(u - f) + TV(u), {u: f})["u"].shape == f.shape


def test_in_a_pipeline_an_image_keeps_its_type_and_a_mask_travels_along():
    f, mask = camera(16)[0], tv_tensors.Mask(torch.rand(1, 16, 16) > 0.5)
    image, same, label = v2.Compose([v2.Identity(), models.Denoise(0.1)])(
        tv_tensors.Image(f), mask, 3
    )
    assert (type(image), label) == (tv_tensors.Image, 3)
    assert same is mask
    assert torch.equal(image, models.Denoise(0.1)(f))
    for model in (plain(models.Denoise(0.1)), plain(models.Inpaint())):
        assert torch.equal(model(f, known=mask), model(f, mask.as_subclass(torch.Tensor)))
    assert torch.equal(model(f, mask), model(f, known=mask))
    with pytest.raises(ValueError, match="changes the image's size"):
        models.SuperResolve(2)(tv_tensors.Image(f), mask)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_each_parameter_gets_a_gradient_and_loads_for_inference(name, learned):
    """DistributedDataParallel waits for the gradient of each one."""
    options = {"regularizer": "learned"} if learned else {}
    if learned and name not in ("Denoise", "Deconvolve blind", "Inpaint", "SuperResolve"):
        options = {"solver": PrimalDualSolver(2, None, LearnedSteps(2), compile=False)}
    trained, inputs = make(name, learnable=True, **options)
    trained.log_gain.data += 0.3
    found = trained(*inputs)
    gradients = torch.autograd.grad(found.square().sum(), list(trained.parameters()))
    assert all(gradient.isfinite().all() for gradient in gradients)
    deployed = make(name, **options)[0]
    deployed.load_state_dict(trained.state_dict())
    assert_close(deployed(*inputs), found)
    assert not deployed.log_gain.requires_grad


def test_a_sharp_picture_gives_the_parameters_their_gradient_too():
    model = models.BlindDeconvolve(learnable=True)
    found = model(rand(8, 8), torch.ones(1, 1))
    assert not any(x.any() for x in torch.autograd.grad(found.sum(), list(model.parameters())))
