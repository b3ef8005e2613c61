"""PNG, JPEG, and whatever else Pillow opens, at its own depth or not at all."""

from __future__ import annotations

import io
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image, ImageCms
from PIL.ExifTags import Base

from torchpd.io.files import check_size, suffix_of, tell
from torchpd.io.formats import Request, exif, require
from torchpd.io.header import Header
from torchpd.io.levels import unpacked
from torchpd.io.stack import Source, Stack

_PNG_DEPTH_OFFSET, _PNG_HEADER_END = 24, 33
# From the start of a JPEG 2000 code stream to the depth of its first component.
_CODE_STREAM, _JPEG_2000_DEPTH_OFFSET = b"\xff\x4f\xff\x51", 42
# Run lengths pack a photograph as tightly as the default strategy, three times as fast.
_PNG = {"strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.PAETH}
_JPEG = {"format": "JPEG", "quality": 95, "subsampling": 0}
_BY_PILLOW: dict[str, dict[str, Any]] = {
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".png": {"format": "PNG"},
    ".bmp": {"format": "BMP"},
    ".webp": {"format": "WEBP", "lossless": True, "exact": True},
}
_DTYPES = {".png": ("bool", "uint8", "uint16"), ".jp2": ("uint8", "uint16", "int16")}
_PLAIN_MODES = ("1", "L", "LA", "RGB", "RGBA", "CMYK")
_INCH, _SRGB_GAMMA = 0.0254, 45455
_OF_VALUES, _OF_PLACES = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pCAL"), (b"oFFs", b"sCAL")


class _Chunks(list[bytes]):
    """Of a PNG file, each with its name."""


def read(request: Request) -> tuple[Header, Source]:
    with _opened(request.path) as file:
        check_size(file.width * file.height, request.max_pixels)
        if file.format != "MPO" and getattr(file, "n_frames", 1) > 1:
            raise ValueError("animations are not read; save the frames, or a TIFF stack")
        array, is_cmyk = _decoded(file, data := request.path.read_bytes()), file.mode == "CMYK"
        chunks = _Chunks(_calibration(data) if file.format == "PNG" else ())
        orientation = file.getexif().get(Base.Orientation)
        tags, profile = exif.portable(file.getexif), file.info.get("icc_profile")
        across, down = map(float, file.info.get("dpi", (0, 0)))
    array, samples = exif.upright(array, orientation, 0, 1), np.atleast_3d(array).shape[2]
    dpi = (down, across) if exif.is_turned(orientation) else (across, down)
    header = Header(
        "YXS"[: array.ndim],
        array.shape,
        array.dtype,
        colour="cmyk" if is_cmyk else "rgb" if samples > 2 else "grey",
        alpha=samples - 1 if samples in (2, 4) and not is_cmyk else None,
        dpi=dpi if min(dpi) > 0 else None,
        profile=profile if file.mode != "LAB" else None,
        exif=tags,
        native=chunks,
        # Other formats are taken for sRGB anyway.
        own=(".png", "gamma or calibration") if chunks and not _is_srgb(chunks) else None,
    )
    return header, array.__getitem__


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Pillow's own limit is lower than ours, and cannot be set per call.
    theirs, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as file:
            yield file
    except Image.UnidentifiedImageError:
        raise ValueError(
            "not a PNG, JPEG, TIFF or other known image, or its header is cut"
        ) from None
    except (OSError, RuntimeError) as error:
        if _lacks_its_end(path.read_bytes()):
            raise EOFError from error
        raise
    finally:
        Image.MAX_IMAGE_PIXELS = theirs


def _lacks_its_end(data: bytes) -> bool:
    """The decoders of WebP, deep PNG and JPEG 2000 only say that they failed."""
    if data.startswith(b"RIFF"):
        return int.from_bytes(data[4:8], "little") + 8 > len(data)
    if data.startswith(b"\x89PNG"):
        return b"IEND" not in data[-16:]
    return _CODE_STREAM in data[:4096] and not data.endswith(b"\xff\xd9")


def _decoded(file: Any, data: bytes) -> np.ndarray:
    """Pillow would cut deep colour to 8 bits, and misses some of PNG's transparent colours."""
    if file.format == "PNG" and (data[_PNG_DEPTH_OFFSET] == 16 or "transparency" in file.info):
        return imagecodecs.png_decode(data)
    if file.format == "JPEG2000":
        bits = (data[data.index(_CODE_STREAM) + _JPEG_2000_DEPTH_OFFSET] & 0x7F) + 1
        return unpacked(imagecodecs.jpeg2k_decode(data), 2**bits - 1)
    if file.mode.startswith(("I", "F")):
        return np.asarray(file)
    is_deep_avif = file.format == "AVIF" and data[data.find(b"av1C") + 6] & 0x40
    if is_deep_avif or re.search(r";16[BLN]|SGI16|BC6", str(file.tile)):
        raise ValueError(f"{file.format} of more than 8 bits is not read; save it as TIFF or PNG")
    if file.mode not in _PLAIN_MODES or "transparency" in file.info:
        base = "L" if file.mode in ("1", "L") else "RGB"
        file = file.convert(base + "A" * file.has_transparency_data)
    array = np.asarray(file)
    return array.view(np.uint8) != 0 if array.dtype == bool else array


def _calibration(png: bytes) -> Iterator[bytes]:
    start = _PNG_HEADER_END
    while (name := png[start + 4 : start + 8]) not in (b"IDAT", b""):
        end = start + 8 + int.from_bytes(png[start : start + 4])
        if name in (*_OF_VALUES, *_OF_PLACES):
            yield png[start + 4 : end]
        start = end + 4


def _is_srgb(chunks: _Chunks) -> bool:
    by_name = {chunk[:4]: chunk[4:] for chunk in chunks}
    is_usual = (
        b"sRGB" in by_name or abs(int.from_bytes(by_name.get(b"gAMA", b"")) - _SRGB_GAMMA) < 10
    )
    return is_usual and by_name.keys() <= {b"gAMA", b"cHRM", b"sRGB"}


def check(header: Header, target: Path) -> None:
    suffix, is_cmyk = suffix_of(target), header.colour == "cmyk"
    dtypes = _DTYPES.get(suffix, ("uint8",)) if not is_cmyk else ("uint8",)
    colours = (4,) if is_cmyk and suffix != ".jp2" else (1, 3)
    require(
        header, dtypes, colours, holds_alpha=suffix in (".png", ".jp2", ".webp") and not is_cmyk
    )


def write(draft: Path, stack: Stack, target: Path) -> None:
    header, suffix, page = stack.header, suffix_of(target), stack.page(0)
    array = np.ascontiguousarray(page[..., 0] if header.samples == 1 else page)
    if suffix == ".jp2":
        draft.write_bytes(imagecodecs.jpeg2k_encode(array, codecformat="jp2", reversible=True))
    elif suffix == ".png" and header.colour != "cmyk" and array.dtype != bool:
        png = bytes(imagecodecs.png_encode(array, **_PNG))
        draft.write_bytes(png[:_PNG_HEADER_END] + _chunks(header) + png[_PNG_HEADER_END:])
    else:
        _write_with_pillow(draft, array, header, _BY_PILLOW[suffix])


def _write_with_pillow(
    draft: Path, array: np.ndarray, header: Header, options: dict[str, Any]
) -> None:
    image, profile = Image.fromarray(array), header.profile
    if header.colour == "cmyk":
        image = Image.frombytes("CMYK", image.size, array.tobytes())
        if options is not _JPEG:
            image, profile = _as_rgb(image, profile), None
    given: dict[str, Any] = {"icc_profile": profile, "exif": header.exif, "dpi": header.dpi}
    # Pillow does not notice a short write to a file.
    image.save(file := io.BytesIO(), **options, **{k: x for k, x in given.items() if x})
    draft.write_bytes(file.getbuffer())


def _chunks(header: Header) -> bytes:
    chunks = list(header.native) if isinstance(header.native, _Chunks) else []
    chunks = [chunk for chunk in chunks if header.keeps_values or chunk[:4] in _OF_PLACES]
    if header.zoom != 1 and any(chunk[:4] in _OF_PLACES for chunk in chunks):
        tell("its offset and scale are left out, as they speak of the old pixels")
        chunks = [chunk for chunk in chunks if chunk[:4] in _OF_VALUES]
    if header.profile:
        chunks.append(b"iCCP" + b"ICC\0\0" + zlib.compress(header.profile))
    if header.dpi:
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in header.dpi)
        chunks.append(b"pHYs" + struct.pack(">IIB", *per_metre, 1))
    if header.exif:
        chunks.append(b"eXIf" + header.exif.removeprefix(b"Exif\0\0"))
    return b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


def _as_rgb(cmyk: Image.Image, profile: bytes | None) -> Image.Image:
    if not profile:
        return cmyk.convert("RGB")
    source, target = io.BytesIO(profile), ImageCms.createProfile("sRGB")
    return ImageCms.profileToProfile(cmyk, source, target, outputMode="RGB") or cmyk
