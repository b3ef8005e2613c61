"""Writes images with their depth, alpha and colour profile, or says why a format cannot."""

from __future__ import annotations

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image, ImageCms

from torchpd.io.files import IMAGE_SUFFIXES, FileError, whole_or_nothing
from torchpd.io.picture import Picture

_JPEG = (".jpg", ".jpeg")
_PNG_HEADER_END = 33
# Run lengths pack a photograph as tightly as the default strategy, three times as fast.
_PNG = {"strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.PAETH}


def check_format(path: Path, picture: Picture) -> None:
    """Refuse a format that would lose something of the picture."""
    suffix, dtype = path.suffix.lower(), picture.pixels.dtype
    if suffix not in IMAGE_SUFFIXES:
        raise FileError(path, f"the name must end in one of {', '.join(IMAGE_SUFFIXES)}")
    if suffix not in (".png", *_JPEG):
        return
    if len(picture.pixels) > 1 or picture.pixels.shape[-1] not in (1, 3 + picture.is_cmyk):
        raise FileError(path, "this format cannot hold so many pages or channels; use .tif")
    if dtype.name not in (("uint8",) if suffix in _JPEG else ("bool", "uint8", "uint16")):
        raise FileError(path, f"this format cannot hold {dtype.name}; use .tif, or set --depth")
    if suffix in _JPEG and picture.alpha is not None:
        raise FileError(path, "JPEG cannot hold the alpha channel; use .png or .tif")
    if suffix == ".png" and picture.is_cmyk and dtype.name != "uint8":
        raise FileError(path, "PNG cannot hold CMYK of this depth; use .tif")


def write_picture(path: Path, picture: Picture) -> None:
    check_format(path, picture)
    suffix, array = path.suffix.lower(), picture.pixels
    if picture.alpha is not None:
        array = np.concatenate([array, picture.alpha], -1)
    array = array[0] if len(array) == 1 and not picture.is_volume else array
    array = np.ascontiguousarray(array[..., 0] if array.shape[-1] == 1 else array)
    with whole_or_nothing(path) as draft:
        if suffix == ".npy":
            np.save(draft, array)
        elif suffix in (".tif", ".tiff"):
            _write_tiff(draft, array, picture)
        elif picture.is_cmyk and suffix == ".png":
            _as_rgb(array, picture.profile).save(draft)
        elif suffix == ".png" and array.dtype != bool:
            png = bytes(imagecodecs.png_encode(array, **_PNG))
            draft.write_bytes(_with_profile(png, picture.profile))
        else:
            options: dict[str, Any] = {"quality": 95, "subsampling": 0} if suffix in _JPEG else {}
            mode = "CMYK" if picture.is_cmyk else None
            iio.imwrite(
                draft, array, plugin="pillow", mode=mode, icc_profile=picture.profile, **options
            )


def _write_tiff(path: Path, array: np.ndarray, picture: Picture) -> None:
    channels = picture.pixels.shape[-1]
    photometric, colours = ("rgb", 3) if channels == 3 else ("minisblack", 1)
    if picture.is_cmyk:
        photometric, colours = "separated", 4
    extra = ["unspecified"] * (channels - colours) + ["unassalpha"] * (picture.alpha is not None)
    tifffile.imwrite(
        path,
        array,
        photometric=photometric,
        planarconfig="contig" if colours + len(extra) > 1 else None,
        extrasamples=extra or None,
        iccprofile=picture.profile,
    )


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    if not profile:
        return png
    chunk = b"iCCP" + b"ICC\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png[:_PNG_HEADER_END] + chunk + png[_PNG_HEADER_END:]


def _as_rgb(cmyk: np.ndarray, profile: bytes | None) -> Image.Image:
    image = Image.frombytes("CMYK", cmyk.shape[1::-1], cmyk.tobytes())
    if profile:
        source, target = io.BytesIO(profile), ImageCms.createProfile("sRGB")
        return ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
    return image.convert("RGB")
