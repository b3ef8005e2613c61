"""The command on images that are not held whole, here and on a cluster."""

import os
import shutil
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import distributed
import numpy as np
import psutil
import pytest
import skimage.data
import tifffile
from command import error, in_an_empty_folder, said  # noqa: F401
from scipy import ndimage

from torchpd import models
from torchpd.cli import budget, large
from torchpd.cli.chunk import Job
from torchpd.io.reading import open_stack
from torchpd.io.writing import write_stack

RANDOM = np.random.default_rng(0)
PLANE = skimage.data.camera()[100:300, 150:374] / 255
VOLUME = np.stack([np.roll(PLANE, k, 1) for k in range(6)])
VOLUME = (1000 + 4000 * VOLUME + RANDOM.normal(0, 60, VOLUME.shape)).astype("u2")


def read(name):
    with open_stack(Path(name)) as stack:
        return stack.read().pixels.squeeze()


@pytest.fixture
def no_overhead(monkeypatch):
    """Then `--memory` is for the solve alone."""
    monkeypatch.setattr(budget, "_PROCESS", 0)
    monkeypatch.setattr(budget, "_FOR_ZARR", 0)
    monkeypatch.setattr(large, "_FOR_SAMPLE", 1e-3)


@pytest.mark.parametrize(
    ("line", "suffix", "memory"),
    [
        ("denoise --volume", "tif", 8),
        ("denoise", "nii", 8),
        ("denoise", "mrc", 8),
        ("denoise", "ome.zarr", 8),
        ("deconvolve --gaussian 0.3,0.8,0.8 --fidelity l2", "npy", 50),
    ],
)
def test_a_volume_in_chunks_comes_out_as_the_whole(line, suffix, memory, no_overhead):
    np.save("a.npy", VOLUME)
    said(f"denoise a.npy --weight 0 -o in.{suffix}")
    said(f"{line} in.{suffix} -o whole.npy")
    limits = f"--memory {memory}MB --max-pixels 50000"
    assert "chunks" in said(f"{line} in.{suffix} {limits} -o out.{suffix}")
    assert error(read(f"out.{suffix}"), whole := read("whole.npy")) < 0.05 * error(VOLUME, whole)
    assert sorted(os.listdir()) == sorted(["a.npy", "whole.npy", f"in.{suffix}", f"out.{suffix}"])


@pytest.mark.parametrize(("line", "memory"), [("superres --scale 2", 14), ("inpaint", 16)])
def test_a_plane_of_ome_zarr_need_not_be_whole(line, memory, no_overhead):
    np.save("a.npy", np.where(RANDOM.random(PLANE.shape) < 0.1, np.nan, PLANE).astype("f4"))
    said("denoise a.npy --weight 0 -o b.npy")
    shutil.copy("a.npy" if line == "inpaint" else "b.npy", "c.npy")
    with open_stack(Path("c.npy")) as stack:
        write_stack(Path("in.zarr"), stack)
    whole = said(f"{line} c.npy -o whole.npy")
    heard = said(f"{line} in.zarr --max-pixels 1000 --memory {memory}MB -o out.zarr")
    assert "chunks" in heard
    assert whole.partition(": ")[2].partition(": ")[2] in heard
    assert error(read("out.zarr"), read("whole.npy")) < 1e-3


def test_a_series_with_a_mask_is_widened_as_a_whole(no_overhead):
    stars = ndimage.gaussian_filter(
        RANDOM.random((2, 200, 224)) < 0.002, (0, 1.5, 1.5), output="f4"
    )
    f = RANDOM.poisson(10 + 200 * stars / stars.max()).astype("u1")
    tifffile.imwrite("a.tif", f, imagej=True, metadata={"axes": "TYX"})
    np.save("mask.npy", RANDOM.random((200, 224)) < 0.01)
    line = "deconvolve a.tif --gaussian 1.5 --mask mask.npy"
    said(f"{line} -o whole.tif")
    with distributed.LocalCluster(**CLUSTER, processes=False, protocol="tcp") as cluster:
        heard = said(f"{line} -o b.tif --memory 12MB --scheduler {cluster.scheduler_address}")
    assert "deconvolved as counts" in heard and "written as uint16" in heard
    assert error(read("b.tif"), read("whole.tif")) < 0.1 * read("whole.tif").std()


def test_a_volume_of_one_slice_is_a_plane():
    np.save("flat.npy", VOLUME[0, :40, :40])
    np.save("a.npy", VOLUME[:1, :40, :40])
    for name in "flat", "a":
        said(f"deconvolve {name}.npy --gaussian 1 -o {name}.tif")
    assert np.array_equal(read("a.tif"), read("flat.tif"))


def test_what_cannot_fit_is_refused_before_any_work(monkeypatch, no_overhead):
    np.save("a.npy", VOLUME)
    assert "a page has to be whole" in said("denoise a.npy --memory 0.4MB -o b.npy", 1)
    assert "--max-pixels" in said("denoise a.npy --max-pixels 40000 -o b.npy", 1)
    assert "cannot go through in chunks" in said(
        "superres a.npy --frames --scheduler x -o b.npy", 1
    )
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1e6))
    assert "are free beside b.npy" in said("denoise a.npy --max-pixels 50000 -o b.npy", 1)
    assert os.listdir() == ["a.npy"]


def test_a_failing_chunk_leaves_the_old_result(monkeypatch, no_overhead):
    np.save("a.npy", VOLUME)
    said("denoise a.npy --weight 0 -o b.zarr")
    solve = Job.solve

    def failing(job, part, axes, place, packed):
        return solve(job, part, axes, place, packed) if not any(place) else 1 / 0

    monkeypatch.setattr(Job, "solve", failing)
    said("denoise a.npy --memory 8MB --max-pixels 50000 -o b.zarr", 1)
    assert np.array_equal(read("b.zarr"), VOLUME)
    assert sorted(os.listdir()) == ["a.npy", "b.zarr"]


CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def test_a_worker_that_dies_costs_only_its_chunks(no_overhead):
    np.save("a.npy", VOLUME)
    line, model = (
        "denoise a.npy --memory 3MB --max-pixels 50000",
        models.Denoise(ndim=3, memory=5e6),
    )
    said(f"{line} -o here.npy")
    with distributed.LocalCluster(**CLUSTER, scheduler_port=0) as cluster:
        nanny, ended = cluster.workers[0], []
        victim = cluster.scheduler.workers[nanny.worker_address]

        def end_at_work():
            for _ in range(60_000):
                if any("solve" in str(task.key) for task in list(victim.processing)):
                    return ended.append(psutil.Process(nanny.pid).kill())
                time.sleep(0.001)

        (thread := threading.Thread(target=end_at_work)).start()
        said(f"{line} -o there.npy --scheduler {cluster.scheduler_address}")
        thread.join()
        assert ended
        with distributed.Client(cluster):
            lazy = model(da.from_array(VOLUME, 64)).compute()
    assert np.abs(read("there.npy").astype(int) - read("here.npy")).max() <= 1
    np.testing.assert_allclose(lazy, model(da.from_array(VOLUME)).compute(), atol=1e-5)
