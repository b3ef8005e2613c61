"""Reads images. Sizes are checked from the header, before anything is decoded."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchpd.io.files import MAX_PIXELS, FileError, check_size, naming
from torchpd.io.picture import Picture

_PNG_DEPTH_OFFSET = 24


def read_picture(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """The format follows from the content, not from the name."""
    with naming(path):
        with path.open("rb") as file:
            head = file.read(32)
        if head.startswith(b"\x93NUMPY"):
            picture = _read_array(path, max_pixels)
        elif head[:2] in (b"II", b"MM"):
            picture = _read_tiff(path, max_pixels)
        else:
            picture = _read_photograph(path, head, max_pixels)
    if picture.pixels.dtype.kind not in "biuf":
        raise FileError(path, f"pixels of type {picture.pixels.dtype} are not real numbers")
    return picture


def read_mask(path: Path, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """`(H, W)`: true where any channel is nearer to the brightest value than to black."""
    picture = read_picture(path, max_pixels)
    level = picture.pixels[0].max(-1).astype(np.float32)
    if picture.alpha is not None and picture.alpha.min() < picture.alpha.max():
        # Painted on a transparent layer, in whatever colour.
        level = picture.alpha[0, ..., 0].astype(np.float32)
    return level > level.max() / 2


def read_scribbles(path: Path, max_pixels: int = MAX_PIXELS) -> np.ndarray:
    """`(H, W)`: 0 where black or transparent, else the rank of the pixel's colour, from 1."""
    picture = read_picture(path, max_pixels)
    colours = picture.pixels[0]
    marked = colours.any(-1)
    if picture.alpha is not None and not picture.alpha.all():
        marked = picture.alpha[0, ..., 0] > picture.alpha.max() / 2
    palette, ranks = np.unique(colours[marked], axis=0, return_inverse=True)
    if not 2 <= len(palette) <= 64:
        raise FileError(
            path, f"scribbles need 2 to 64 flat colours, without antialiasing; found {len(palette)}"
        )
    labels = np.zeros(marked.shape, np.int64)
    labels[marked] = ranks.ravel() + 1
    return labels


def _read_array(path: Path, max_pixels: int) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    has_channels = array.ndim == 4 or (array.ndim == 3 and array.shape[-1] <= 4)
    if not 2 <= array.ndim <= 4:
        raise FileError(path, f"shape {array.shape} is not (H, W), (H, W, C) or (D, H, W)")
    array = array if has_channels else array[..., None]
    check_size(path, math.prod(array.shape[:-1]), max_pixels)
    return Picture(array if array.ndim == 4 else array[None], is_volume=array.ndim == 4)


def _read_tiff(path: Path, max_pixels: int) -> Picture:
    with tifffile.TiffFile(path) as file:
        if not file.series:
            raise FileError(path, "the file is truncated or holds no image")
        series, page = file.series[0], file.pages.first
        if any(s.shape != series.shape or s.dtype != series.dtype for s in file.series):
            raise FileError(path, "its pages differ in size or type")
        pixels = sum(s.size for s in file.series) // page.samplesperpixel
        check_size(path, pixels, max_pixels)
        promised = (file.shaped_metadata or [{}])[0].get("shape", series.shape)
        array = np.stack([s.asarray() for s in file.series])
        if array.size < math.prod(promised) or _ends_early(file):
            raise FileError(path, "the file is truncated")
        axes, photometric = "_" + series.axes, page.photometric
        array = np.moveaxis(array, axes.index("S"), -1) if "S" in axes else array[..., None]
        array = array.reshape(-1, *array.shape[-3:])
        if photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            array = (page.colormap.T >> 8).astype(np.uint8)[array[..., 0]]
        elif photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            array = -array if array.dtype.kind == "f" else ~array
        array = _upright(array, int(page.tags.valueof("Orientation", 1)))
        has_alpha = any(int(sample) in (1, 2) for sample in page.extrasamples)
        is_cmyk = photometric == tifffile.PHOTOMETRIC.SEPARATED
        return replace(_split(array, has_alpha), profile=page.iccprofile, is_cmyk=is_cmyk)


def _ends_early(file: tifffile.TiffFile) -> bool:
    """Whether the last page points to a further one. tifffile only logs that."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset or 0)
    pointer = handle.read(layout.offsetsize)
    return len(pointer) < layout.offsetsize or any(pointer)


def _upright(pages: np.ndarray, orientation: int) -> np.ndarray:
    pages = pages.swapaxes(1, 2) if orientation > 4 else pages
    flips = {2: (2,), 3: (1, 2), 4: (1,), 6: (2,), 7: (1, 2), 8: (1,)}
    return np.flip(pages, flips.get(orientation, ()))


def _read_photograph(path: Path, head: bytes, max_pixels: int) -> Picture:
    # Pillow's own limit is lower than ours, and cannot be set per call.
    theirs, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as file:
            check_size(path, file.width * file.height, max_pixels)
            if file.format != "MPO" and getattr(file, "n_frames", 1) > 1:
                raise FileError(path, "animations are not read; save the frames, or a TIFF stack")
            profile = file.info.get("icc_profile")
            if file.format == "PNG" and head[_PNG_DEPTH_OFFSET] == 16:
                # Pillow would cut 16-bit colour to 8 bits.
                array = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[None]
                return replace(_split(array, array.shape[-1] in (2, 4)), profile=profile)
            image = ImageOps.exif_transpose(file)
    except Image.UnidentifiedImageError:
        raise FileError(path, "not a PNG, JPEG, TIFF or .npy file, or its header is cut") from None
    finally:
        Image.MAX_IMAGE_PIXELS = theirs
    if image.mode not in ("1", "L", "LA", "RGB", "RGBA", "CMYK") or "transparency" in image.info:
        base = "L" if image.mode in ("1", "L") else "RGB"
        image = image.convert(base + "A" * image.has_transparency_data)
    array = np.atleast_3d(np.asarray(image))[None]
    array = array.view(np.uint8) != 0 if array.dtype == bool else array
    picture = _split(array, image.mode.endswith("A"))
    return replace(picture, profile=profile, is_cmyk=image.mode == "CMYK")


def _split(array: np.ndarray, has_alpha: bool) -> Picture:
    return Picture(array[..., :-1], array[..., -1:]) if has_alpha else Picture(array)
