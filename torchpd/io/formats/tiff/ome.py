"""The XML of OME-TIFF, which is kept whole but for what describes the stored pixels."""

from __future__ import annotations

import math
from xml.dom import minidom

from torchpd.io.header import Header
from torchpd.io.units import IMMERSIONS, MICROMETRES

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_DATA = ("TiffData", "BinData", "MetadataOnly")
_UNSTATED, _CONFOCAL = ("", "Other"), ("LaserScanningConfocalMicroscopy", "SpinningDiskConfocal")


def voxel(xml: str) -> tuple[dict[str, float], dict[str, str]]:
    """The sizes, and their units."""
    sizes, units = {}, {}
    for pixels in _pixels(minidom.parseString(xml))[:1]:
        for axis in "ZYX":
            sizes[axis] = float(pixels.getAttribute(f"PhysicalSize{axis}") or 0)
            units[axis] = pixels.getAttribute(f"PhysicalSize{axis}Unit") or "µm"
    return sizes, units


def optics(xml: str) -> list[dict[str, float]]:
    """Of the first image's channels."""
    document = minidom.parseString(xml)
    settings = _named(document, "ObjectiveSettings")[:1]
    lenses, wanted = _named(document, "Objective"), [x.getAttribute("ID") for x in settings]
    # Of several objectives, only the settings tell which one was used.
    lenses = [x for x in lenses if len(lenses) == 1 or x.getAttribute("ID") in wanted][:1]
    shared = {"na": _number(lenses[0], "LensNA") if lenses else 0}
    # The medium in use comes before the one on the barrel.
    media = [
        x.getAttribute(name).lower() for x in settings + lenses for name in ("Immersion", "Medium")
    ]
    indices = [_number(x, "RefractiveIndex") for x in settings]
    indices += [IMMERSIONS.get(medium.removesuffix("dipping"), 0) for medium in media]
    shared["immersion"] = next(filter(None, indices), 0)
    found = []
    for channel in (x for pixels in _pixels(document)[:1] for x in _named(pixels, "Channel")):
        own = shared | {"wavelength": _length(channel, "EmissionWavelength", "nm")}
        own["excitation"] = _length(channel, "ExcitationWavelength", "nm")
        # The pinhole's stated size leaves open what magnifies it, so the usual one stands for it.
        mode = channel.getAttribute("AcquisitionMode")
        has_pinhole = mode in _UNSTATED and _number(channel, "PinholeSize") > 0
        own["pinhole"] = float(mode in _CONFOCAL or has_pinhole)
        found.append({name: x for name, x in own.items() if 0 < x < math.inf})
    return found


def channel_names(xml: str) -> list[str]:
    """Return those of the first image, or none if it has none."""
    images = _pixels(minidom.parseString(xml))[:1]
    names = [x.getAttribute("Name") for pixels in images for x in _named(pixels, "Channel")]
    return names if any(names) else []


def other_microscope(xml: str) -> str | None:
    """Return a channel's way of imaging, if that is neither widefield nor confocal."""
    modes = (x.getAttribute("AcquisitionMode") for x in _named(minidom.parseString(xml), "Channel"))
    return next((x for x in modes if x not in (*_UNSTATED, *_CONFOCAL, "WideField")), None)


def _number(element: minidom.Element, name: str) -> float:
    """Zero if it is not stated, or not legible. That must not keep the pixels from being read."""
    try:
        return float(element.getAttribute(name))
    except ValueError:
        return 0


def _length(element: minidom.Element, name: str, unit: str) -> float:
    return _number(element, name) * MICROMETRES.get(
        (element.getAttribute(f"{name}Unit") or unit).lower(), 0
    )


def rewritten(xml: str, header: Header) -> bytes | None:
    """For a file with these pages in order. None if the XML speaks of other images too."""
    document = minidom.parseString(xml)
    images = _pixels(document)
    planes = header.pages // max(len(images), 1)
    for number, pixels in enumerate(images):
        depth, channels, times = (int(pixels.getAttribute(f"Size{axis}")) for axis in "ZCT")
        if depth * channels * times != planes * header.samples:
            return None
        _describe(pixels, header)
        for child in [c for c in pixels.childNodes if c.localName in _DATA]:
            pixels.removeChild(child)
        data = document.createElement(pixels.tagName.replace("Pixels", "TiffData"))
        data.setAttribute("IFD", str(number * planes))
        data.setAttribute("PlaneCount", str(planes))
        pixels.insertBefore(
            data, next((c for c in pixels.childNodes if c.localName == "Plane"), None)
        )
    # It is another file, and no longer one of a set.
    if document.documentElement and document.documentElement.hasAttribute("UUID"):
        document.documentElement.removeAttribute("UUID")
    return document.toxml("utf-8") if images else None


def _pixels(document: minidom.Document) -> list[minidom.Element]:
    return _named(document, "Pixels")


def _named(parent: minidom.Document | minidom.Element, name: str) -> list[minidom.Element]:
    return list(parent.getElementsByTagNameNS("*", name))


def _describe(pixels: minidom.Element, header: Header) -> None:
    pixels.setAttribute("Type", _TYPES.get(header.dtype.name, header.dtype.name))
    for axis in "YX":
        pixels.setAttribute(f"Size{axis}", str(header.length(axis)))
        if header.zoom != 1 and (size := pixels.getAttribute(f"PhysicalSize{axis}")):
            pixels.setAttribute(f"PhysicalSize{axis}", str(float(size) / header.zoom))
    # A restored peak may need more bits than the camera had.
    for name in ("BigEndian", "SignificantBits"):
        if pixels.hasAttribute(name):
            pixels.removeAttribute(name)
