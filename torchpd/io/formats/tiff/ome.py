"""The XML of OME-TIFF, which is kept whole but for what describes the stored pixels."""

from __future__ import annotations

from xml.dom import minidom

from torchpd.io.header import Header

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_DATA = ("TiffData", "BinData", "MetadataOnly")


def voxel(xml: str) -> tuple[dict[str, float], dict[str, str]]:
    """The sizes, and their units."""
    sizes, units = {}, {}
    for pixels in _pixels(minidom.parseString(xml))[:1]:
        for axis in "ZYX":
            sizes[axis] = float(pixels.getAttribute(f"PhysicalSize{axis}") or 0)
            units[axis] = pixels.getAttribute(f"PhysicalSize{axis}Unit") or "µm"
    return sizes, units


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
    return list(document.getElementsByTagNameNS("*", "Pixels"))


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
