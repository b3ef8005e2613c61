"""Dask arrays and xarrays."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import skimage.data
import torch
import xarray
from scipy import ndimage

from torchpd import models
from torchpd.models.estimation.levels import excerpt
from torchpd.models.images import sample, workers

RANDOM = np.random.default_rng(0)
SCENE = skimage.data.camera()[40:296, 120:376] / 255
KERNEL = models.gaussian_kernel(1.0)
KNOWN = RANDOM.random(SCENE.shape) > 0.3
KNOWN[120:134, 110:150] = False


def noisy(x, sigma):
    return (x + RANDOM.normal(0, sigma, x.shape)).astype("f4")


def decibels(x, truth):
    return -10 * np.log10(np.mean((np.asarray(x, float) - truth) ** 2))


# A chunk of sky alone would get another weight than one of the coat.
UNEVEN = RANDOM.poisson(30 * SCENE).astype("f4") / 30
BLURRED = noisy(ndimage.gaussian_filter(SCENE, 1.0), 0.01)
SMALL = SCENE.reshape(128, 2, 128, 2).mean((1, 3)).astype("f4")


@pytest.mark.parametrize(
    ("build", "given", "memory"),
    [
        (models.Denoise, [UNEVEN], 1.5e6),
        (partial(models.Denoise, regularizer="learned"), [noisy(SCENE, 0.1)], 2e7),
        (models.Deconvolve, [BLURRED, KERNEL], 7e6),
        (models.Inpaint, [(SCENE * KNOWN).astype("f4"), KNOWN], 1.9e7),
        (partial(models.SuperResolve, 2), [SMALL], 4e6),
    ],
)
def test_chunks_give_the_answer_of_the_whole(build, given, memory):
    whole = build()(*given).numpy()
    lazy = build(memory=memory)(da.from_array(given[0], 50), *given[1:])
    assert lazy.npartitions > 1
    found = lazy.compute()
    assert found.dtype == lazy.dtype == np.float32
    assert decibels(found, SCENE) == pytest.approx(decibels(whole, SCENE), abs=0.02)
    assert np.abs(found - whole).max() < 0.03


@pytest.mark.parametrize(
    "sizes", [(9_000_001,), (3000, 4001), (700, 13_000), (5, 2000, 900), (70, 333, 420), (210,) * 3]
)
def test_a_sample_has_the_excerpts_of_the_whole(sizes):
    places = torch.arange(np.prod(sizes), dtype=torch.int32).reshape(1, 1, *sizes)
    part = places[..., *np.ix_(*map(sample.indices, sample.sample_of(sizes)))]
    assert sample.PIXELS / 2 < part.numel() <= sample.PIXELS
    for side, count in (1, 2**14), (12, 600), (32, 20):
        tile = tuple(min(side, n) for n in sizes)
        found = excerpt(part, tile, count)
        assert torch.equal(found, excerpt(places, tile, count))
        assert (found.diff() == 1).all()


def test_a_sample_stands_for_a_larger_volume(monkeypatch):
    monkeypatch.setattr(sample, "PIXELS", 2**18)
    truth = ndimage.gaussian_filter(RANDOM.random((12, 200, 200)) < 0.002, 1.5, output=float)
    truth = 20 + 30_000 * truth
    f = RANDOM.poisson(ndimage.gaussian_filter(truth, (0.5, 1, 1))).astype("u2")
    kernel = models.gaussian_kernel([0.5, 1, 1], 3)
    whole = 65535 * models.Deconvolve(ndim=3)(f, kernel).numpy()
    lazy = models.Deconvolve(ndim=3, memory=8e7)(da.from_array(f, (1, -1, -1)), kernel)
    found = 65535 * lazy.compute()
    assert lazy.npartitions > 1
    assert decibels(found, truth) > decibels(whole, truth) - 0.1
    assert found.sum() == pytest.approx(whole.sum(), rel=0.003)


def test_nothing_is_read_before_it_is_asked_for():
    reads = []
    f = da.from_array(UNEVEN, 64).map_blocks(lambda x: reads.append(x) or x, meta=UNEVEN[:0])
    model = models.Denoise(memory=1.5e6)
    lazy = model(f)
    assert not reads
    model.strength = 0
    assert np.abs(lazy[:8, :8].compute() - UNEVEN[:8, :8]).max() > 0.05


def test_a_batch_with_colours_last_keeps_its_maps_and_numbers():
    f = noisy(np.stack([skimage.data.astronaut()[:160, k : k + 96] for k in (0, 200)]), 20)
    f, weight = f.clip(0, 255).astype("u1"), torch.rand(2, 1, 160, 96) / 10
    for options in ({"weight": weight}, {"noise": torch.tensor([5.0, 30.0])}):
        lazy = models.Denoise(memory=1.6e6, **options)(da.from_array(f))
        assert lazy.npartitions > 2
        np.testing.assert_allclose(lazy.compute(), models.Denoise(**options)(f), atol=0.01)


def test_a_fractional_scale_has_no_seam():
    lazy = models.SuperResolve(1.5, memory=4e6)(da.from_array(SMALL[:127]))
    assert lazy.npartitions > 1
    np.testing.assert_allclose(lazy.compute(), models.SuperResolve(1.5)(SMALL[:127]), atol=0.02)


def test_a_masked_array_is_filled_in():
    f = np.ma.masked_array(SCENE[:64, :64] * KNOWN[:64, :64], ~KNOWN[:64, :64])
    lazy = models.Inpaint()(da.from_array(f, 32, asarray=False))
    np.testing.assert_allclose(lazy.compute(), models.Inpaint()(f), atol=1e-6)


@pytest.mark.parametrize("array", [np.asarray, da.from_array])
def test_an_xarray_keeps_its_dimensions_and_coordinates(array):
    coords = {"y": 2.0 * np.arange(16), "x": np.arange(24), "c": ["dye"], "time": 3}
    f = xarray.DataArray(array(SMALL[None, :16, :24]), coords, ["c", "y", "x"], "cells", {"a": 1})
    u = models.Denoise(0.1)(f, known=(f.x > 2))
    assert type(u.data) is type(f.data)
    xarray.testing.assert_identical(u * 0, f * 0)
    known = np.broadcast_to(np.arange(24) > 2, (16, 24))
    np.testing.assert_allclose(u[0], models.Denoise(0.1)(SMALL[:16, :24], known), atol=1e-6)
    large = models.SuperResolve(2)(f)
    assert (large.dims, large.name, large.attrs) == (f.dims, "cells", {"a": 1})
    np.testing.assert_allclose(large.y, np.arange(32) - 0.5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: models.Deconvolve()(f, -KERNEL), ValueError, "positive sum"),
        (lambda f: models.Denoise()(f, KNOWN[:9]), ValueError, "known has shape"),
        (lambda f: models.Denoise(memory=1e4)(f), ValueError, "smallest tiles"),
        (lambda f: models.Denoise(ndim=3)(f), ValueError, "must have shape"),
        (lambda f: models.BlindDeconvolve()(f), TypeError, "takes no array of dask"),
        (
            lambda f: models.Deconvolve(boundary="circular", memory=7e6)(f, KERNEL),
            ValueError,
            "circular boundary cannot go through",
        ),
    ],
)
def test_a_wrong_call_fails_at_once(call, error, message):
    with pytest.raises(error, match=message):
        call(da.from_array(BLURRED))


def test_the_workers_of_each_machine_take_its_gpus_in_turn():
    addresses = ["tcp://a:9", "tcp://b:1", "tcp://a:3", "tcp://b:2", "tcp://a:5"]
    assert [workers.place_on_host(x, addresses) for x in addresses] == [2, 0, 0, 1, 1]
