"""PSFs from the optics or on another grid, and time series."""

import numpy as np
import pytest
import tifffile
import torch
from command import error, in_an_empty_folder, said  # noqa: F401
from numpy.testing import assert_allclose
from scipy import ndimage

from torchpd import models
from torchpd.models import gaussian_kernel

COUNTS = np.random.default_rng(0).poisson(30, (2, 7, 16, 16)).astype("f4")
SIZES = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}


def calibrated(name, stack, step, pixel=0.1, axes="ZYX"):
    about = {"axes": axes, "spacing": step, "unit": "um"}
    tifffile.imwrite(
        name, stack.astype("f4"), imagej=True, resolution=[1 / pixel] * 2, metadata=about
    )


def test_the_flags_of_the_optics_give_the_psf_and_counts():
    calibrated("a.tif", COUNTS[0], 0.3)
    heard = said("deconvolve a.tif --na 1.2 --wavelength 520 --immersion water -o b.tif")
    assert "widefield PSF for NA 1.2, 520 nm" in heard
    kernel = models.microscope_psf((7, 15, 15), (0.3, 0.1, 0.1), 1.2, 0.52, 1.333)
    model = models.Deconvolve(fidelity="poisson", ndim=3, spacing=(3, 1, 1))
    assert_allclose(tifffile.imread("b.tif"), model(COUNTS[0], kernel), rtol=1e-3)


def test_the_optics_come_from_ome_metadata_unless_a_flag_names_them():
    channels = {"EmissionWavelength": [450, 0.6], "EmissionWavelengthUnit": ["nm", "µm"]}
    channels["AcquisitionMode"] = ["WideField", "LaserScanningConfocalMicroscopy"]
    about = {"axes": "CZYX", "Channel": channels, **SIZES}
    tifffile.imwrite("a.ome.tif", COUNTS, metadata=about)
    lens = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>'
    )
    xml = tifffile.tiffcomment("a.ome.tif").replace("<Image ", f"{lens}</Instrument><Image ", 1)
    tifffile.tiffcomment("a.ome.tif", xml.encode())
    said("deconvolve a.ome.tif --na 1.3 --iterations 2 --save-kernel k.npy -o b.ome.tif")
    found, voxel = np.load("k.npy"), (0.3, 0.1, 0.1)
    assert_allclose(found[0], models.microscope_psf((7, 15, 15), voxel, 1.3, 0.45), rtol=1e-5)
    assert_allclose(
        found[1], models.microscope_psf((7, 15, 15), voxel, 1.3, 0.6, pinhole=1), rtol=1e-5
    )
    assert "NA 1.4, 450 nm" in said("deconvolve a.ome.tif --iterations 2 -o b.ome.tif")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--na 1.4 --wavelength 520 --immersion oil", "give --spacing"),
        ("--na 1.4 --spacing 0.3,0.1,0.1", "give --wavelength, --immersion"),
        ("--na 1.4 --wavelength 520 --immersion air --spacing 0.3,0.1,0.1", "below the immersion"),
        ("--na 1.4 --wavelength 520,600 --spacing 0.3,0.1,0.1", "2 values for 1 channels"),
        ("--na 1.4 --gaussian 1", "not both"),
    ],
)
def test_optics_that_are_incomplete_are_refused(flags, message):
    tifffile.imwrite("a.tif", COUNTS[0])
    assert message in said(f"deconvolve a.tif {flags} -o b.tif", 1)


@pytest.mark.parametrize(("step", "pixel"), [(0.1, 0.05), (0.45, 0.1)])
def test_a_psf_on_another_grid_is_resampled(step, pixel):
    calibrated("a.tif", COUNTS[0], 0.3)
    calibrated(
        "p.tif",
        gaussian_kernel([0.9 / step, 0.2 / pixel, 0.2 / pixel], dtype=torch.float64).numpy(),
        step,
        pixel,
    )
    line = "deconvolve a.tif --kernel p.tif --weight 1 --iterations 1 --save-kernel k.npy -o b.tif"
    assert f"resampled from {step} to 0.3 µm in z" in said(line)
    found = np.load("k.npy")
    offsets = np.indices(found.shape) - np.reshape(found.shape, (3, 1, 1, 1)) // 2
    assert_allclose(np.sqrt((found * offsets**2).sum((1, 2, 3))), [3, 2, 2], rtol=0.02)
    assert "has another voxel size" in said(f"{line} --raw-kernel")


def test_a_psf_in_the_order_of_an_fft_is_centred():
    np.save("a.npy", COUNTS[0, 0])
    np.save(
        "p.npy", np.fft.ifftshift(kernel := gaussian_kernel([1, 1.5], dtype=torch.float64).numpy())
    )
    assert "in the corner" in said("deconvolve a.npy --kernel p.npy --save-kernel k.npy -o b.npy")
    assert_allclose(np.load("k.npy"), kernel)
    said("deconvolve a.npy --kernel p.npy --raw-kernel -o raw.npy")
    assert np.abs(np.load("raw.npy") - np.load("b.npy").astype(float)).mean() > 0.1


def test_a_time_series_tells_its_anatomy_from_its_noise():
    random = np.random.default_rng(0)
    tissue = 1000 + 900 * ndimage.gaussian_filter(random.normal(size=(5, 40, 40)), (0, 1, 1))
    series = tissue + random.normal(0, 20, (3, *tissue.shape))
    calibrated("a.tif", series, 0.1, axes="TZYX")
    assert not said("denoise a.tif --volume -o b.tif")
    assert error(tifffile.imread("b.tif"), tissue) < error(series, tissue)
