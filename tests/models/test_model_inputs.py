"""Arrays as people hold them, through every model."""

import numpy as np
import pytest
import torch
from model_table import MODELS, make, photo, plain
from reference import gaussian, psnr, rand
from torch.testing import assert_close

from torchpd import LearnedSteps, PrimalDualSolver, models
from torchpd.operators import Blur

# A weighted sum of each answer with the steps below, as commit 5d81d12 gave it.
TRAINED = {
    "Denoise": -0.935304,
    "Denoise poisson tgv": -0.4846347,
    "Denoise huber": -0.7942638,
    "Deconvolve": -1.5569392,
    "Inpaint": -2.9627215,
    "SuperResolve": 4.4310637,
    "MultiFrameSuperResolve": 2.1506101,
    "OpticalFlow": -0.0252754,
    "Segment": -0.6678737,
    "Stereo": 1.036713,
    "Stereo truncated": 1.0075428,
}


def images_as(convert, inputs):
    return [convert(x) if x.ndim > 2 else x for x in inputs]


def learned_answer(name):
    steps = LearnedSteps(4).double()
    for parameter in steps.parameters():
        parameter.data += 0.1 * torch.arange(parameter.numel()).reshape(parameter.shape).cos()
    model, inputs = make(name, PrimalDualSolver(4, None, steps=steps, compile=False))
    answer = model(*inputs).flatten()
    return (answer * torch.arange(len(answer)).double().sin()).sum().item()


@pytest.mark.parametrize("name", TRAINED)
def test_a_network_with_learned_steps_keeps_its_answers(name):
    assert learned_answer(name) == pytest.approx(TRAINED[name], abs=1e-6)


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_numpy_colour_comes_last_and_is_answered_so(name, is_batch):
    model, inputs = make(name)
    inputs = inputs if is_batch else images_as(lambda x: x[0], inputs)
    arrays = images_as(lambda x: x.movedim(-3, -1).numpy(), inputs)
    assert_close(model(*arrays), model(*inputs).movedim(-3, -1))


@pytest.mark.parametrize("channels", [3, 4])
def test_a_tensor_with_colour_last_warns(channels):
    model, f = make("Denoise")[0], rand(12, 14, channels)
    with pytest.warns(UserWarning, match=r"f.movedim\(-1, -3\)"):
        assert_close(model(f), model(f[None].clone())[0])
    assert model(f.numpy()).shape == f.shape


@pytest.mark.parametrize("name", MODELS)
def test_int64_is_taken_at_face_value(name):
    model, inputs = make(name)
    counts = images_as(lambda x: (500 * x).long(), inputs)
    assert torch.equal(model(*counts), model(*images_as(lambda x: x.float(), counts)))


@pytest.mark.parametrize("name", MODELS)
def test_a_masked_array_hides_its_values_and_nan_warns(name):
    model, (first, *others) = make(name)
    hidden = np.zeros(first.shape, bool)
    hidden[..., 5, 3:9] = True
    answers = [
        model(np.ma.array(np.where(hidden, junk, first), mask=hidden), *others) for junk in (0, 1e9)
    ]
    assert answers[0].isfinite().all()
    assert torch.equal(*answers)
    with pytest.warns(UserWarning, match="count as missing"):
        assert torch.equal(model(np.where(hidden, np.nan, first), *others), answers[0])


@pytest.mark.parametrize("name", MODELS)
def test_nothing_is_made_on_the_default_device(name):
    model, inputs = make(name)
    with torch.device("meta"):
        found = model(*inputs)
    assert torch.equal(found, model(*inputs))


@pytest.mark.parametrize("fidelity", ["l2", "huber", "poisson"])
@pytest.mark.parametrize("kernel", [None, gaussian(5, 1.0).float()])
def test_hot_pixels_that_are_not_known_do_no_harm(kernel, fidelity):
    clean, known = photo(size=48), torch.rand(48, 48) > 0.03
    f = torch.poisson(300 * (clean if kernel is None else Blur(kernel)(clean))) / 300
    kind, more = (models.Denoise, []) if kernel is None else (models.Deconvolve, [kernel])
    model = plain(kind(fidelity=fidelity))
    found = model(f.masked_fill(~known, 50), *more, known=known)
    assert psnr(found, clean) > psnr(model(f, *more), clean) - 1


@pytest.mark.parametrize("soften", [torch.clone, lambda x: (255 * x).byte().numpy()])
def test_a_soft_mask_is_cut_at_one_half(soften):
    model, (f, known) = make("Inpaint")
    soft = torch.where(known, 0.6, 0.4)
    soft[0, 0], known[0, 0] = 1, True
    assert torch.equal(model(f, soften(soft)), model(f, known))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int64, np.float32])
def test_label_means_are_in_the_units_of_the_image(dtype):
    labels = np.random.default_rng(0).integers(3, size=(6, 7))
    image = np.array([20, 110, 230], dtype)[labels]
    assert np.array_equal(models.costs_from_means(image, [30, 100, 200]).argmin(0), labels)


def test_a_kernel_that_changes_the_brightness_says_what_to_write():
    model, (f, kernel) = make("Deconvolve")
    with pytest.warns(UserWarning, match=r"sums to 5.*kernel / kernel.sum\(\)"):
        model(f, 5 * kernel)
    with pytest.warns(UserWarning, match="blur sums to 9"):
        models.SuperResolve(2, blur=torch.ones(3, 3))
    with pytest.warns(UserWarning, match="ndim=3"):
        model(f, torch.ones(3, 3, 3) / 27)
    with pytest.raises(ValueError, match="ndim=3"):
        model(f, torch.ones(5, 3, 3) / 45)
