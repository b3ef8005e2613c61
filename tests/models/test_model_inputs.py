"""Arrays as people hold them, through every model."""

import numpy as np
import pytest
import torch
from model_table import MODELS, make, photo, plain
from reference import gaussian, psnr, rand
from torch.testing import assert_close

from torchpd import PrimalDualSolver, models
from torchpd.models.images.inputs import as_image
from torchpd.operators import Blur


def images_as(convert, inputs):
    return [convert(x) if x.ndim > 2 else x for x in inputs]


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_numpy_colour_comes_last_and_is_answered_so(name, is_batch):
    model, inputs = make(name)
    inputs = inputs if is_batch else images_as(lambda x: x[0], inputs)
    arrays = images_as(lambda x: x.movedim(-3, -1).numpy(), inputs)
    assert_close(model(*arrays), model(*inputs).movedim(-3, -1))


@pytest.mark.parametrize("shape", [(9, 20, 3), (2, 20, 20, 4), (20, 20, 1)])
def test_a_tensor_with_its_colours_last_is_read_as_an_array_is(shape):
    model, f = make("Denoise")[0], rand(*shape)
    assert_close(model(f), model(f.movedim(-1, -3)).movedim(-3, -1))


def test_a_small_tensor_that_may_be_either_is_refused():
    model = make("Denoise")[0]
    with pytest.raises(ValueError, match=r"f.movedim\(-1, -3\).*f.mT"):
        model(rand(12, 14, 3))
    # Square maps of features are no pictures.
    assert not as_image(rand(2, 8, 4, 4), "f").has_channels_last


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


@pytest.mark.parametrize("gain", [1e-40, 1e-20, 1e30])
@pytest.mark.parametrize("name", MODELS)
def test_values_at_the_ends_of_float32_give_the_answer_of_float64(name, gain):
    model, inputs = make(name, PrimalDualSolver(2, None, compile=False))
    inputs = images_as(lambda x: (gain * x).float(), inputs)
    found, expected = model(*inputs), model(*images_as(torch.Tensor.double, inputs))
    assert found.isfinite().all()
    assert torch.equal(found, expected.float())


def test_values_that_no_precision_can_square_are_refused():
    with pytest.raises(ValueError, match=r"reach 1e\+200.*rescale"):
        models.Denoise()(torch.full((4, 4), 1e200, dtype=torch.float64))
