"""Whether a file is a photograph or a measurement, and the defaults that follow from that."""

from __future__ import annotations

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from torchpd.cli.notes import inform
from torchpd.io.header import Header


class Kind(NamedTuple):
    """What the command does where no flag says otherwise."""

    name: str
    #: Whether the learned regulariser restores it.
    takes_network: bool
    #: Whether its blur may lie behind a tone curve.
    may_have_curve: bool
    #: Whether light on a dark ground is deconvolved as counts, and keeps its flux in denoising.
    may_be_counts: bool
    #: Whether a dim stack is denoised with its neighbouring pages.
    joins_pages: bool
    #: Whether the output's type grows where the answer does not fit. Else that is clipped.
    widens: bool


PHOTOGRAPH = Kind("photograph", True, True, False, False, False)
MEASUREMENT = Kind("measurement", False, False, True, True, True)


def kind_of(image: Header, arguments: Namespace) -> Kind:
    """Decide, and say so unless `--kind` has."""
    if arguments.kind:
        return PHOTOGRAPH if arguments.kind == PHOTOGRAPH.name else MEASUREMENT
    reason = _mark_of_measurement(image)
    kind, other = (MEASUREMENT, PHOTOGRAPH) if reason else (PHOTOGRAPH, MEASUREMENT)
    inform(f"taken for a {kind.name}{reason and f', as {reason}'}; --kind {other.name} overrules")
    return kind


def _mark_of_measurement(image: Header) -> str:
    """Return what a photograph would not have, if anything."""
    if image.instrument:
        return f"it is {image.instrument}"
    if image.dtype.kind == "b" or image.dtype == np.uint8:
        return "it is a stack" if image.pages > 1 and image.colour == "grey" else ""
    # A camera's converter writes 16 bits too, but in colour or with the camera's data.
    if image.dtype == np.uint16 and (image.colour != "grey" or image.exif) and image.pages == 1:
        return ""
    return f"it holds {image.dtype.name}"
