"""Masks, scribbles and backgrounds: files that say something about each pixel of another."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpd.io.files import FileError
from torchpd.io.header import UNNAMED, Header
from torchpd.io.reading import open_stack

_MOST_LABELS = 64


class Overlay(NamedTuple):
    header: Header
    #: `(pages, H, W, 1 or colours)`.
    values: np.ndarray

    def laid_over(self, image: Header, flag: str) -> Callable[..., np.ndarray]:
        """Gives its pages for those of the image, or those `sites` of each page.

        Along an axis that it lacks, it repeats.
        """
        if self.header.size != image.size:
            raise ValueError(f"{flag} has size {self.header.size}, but the image has {image.size}")
        numbers = _matching_pages(self.header, image)
        if numbers is None:
            mine, theirs = (f"{x.page_axes} {x.page_shape}" for x in (self.header, image))
            theirs = theirs if image.pages > 1 else "one"
            raise ValueError(f"{flag} has pages {mine}, but the image has {theirs}")
        return lambda pages, sites=(): np.stack([self.values[k][sites] for k in numbers[pages]])


def read_mask(path: Path, max_pixels: int) -> Overlay:
    """True where any channel is nearer to the brightest value than to black."""
    with open_stack(path, max_pixels) as stack:
        colours, alpha = stack.read()
    # If it is painted on a transparent layer, the colour does not matter.
    level = alpha if alpha is not None and alpha.min() < alpha.max() else colours.max(-1)
    return Overlay(stack.header, (level > np.nanmax(level) / 2)[..., None])


def read_scribbles(path: Path, max_pixels: int) -> Overlay:
    """0 where black or transparent, else the rank of the pixel's colour, from 1."""
    with open_stack(path, max_pixels, wants_colour=True) as stack:
        colours, alpha = stack.read()
    marked = colours.any(-1) if alpha is None or alpha.all() else alpha > alpha.max() / 2
    palette, ranks = np.unique(colours[marked], axis=0, return_inverse=True)
    if not 2 <= len(palette) <= _MOST_LABELS:
        wanted = f"scribbles need 2 to {_MOST_LABELS} flat colours, without antialiasing"
        raise FileError(path, f"{wanted}; found {len(palette)}")
    labels = np.zeros(marked.shape, np.uint8)
    labels[marked] = ranks.ravel() + 1
    return Overlay(stack.header, labels[..., None])


def read_background(path: Path, max_pixels: int) -> Overlay:
    with open_stack(path, max_pixels) as stack:
        return Overlay(stack.header, stack.read().pixels)


def _matching_pages(overlay: Header, image: Header) -> np.ndarray | None:
    """For each page of the image, the overlay's. Axes match by name, or else by length."""
    own = [(k, n) for k, n in zip(overlay.page_axes, overlay.page_shape, strict=True) if n > 1]
    theirs = list(zip(image.page_axes, image.page_shape, strict=True))
    is_named = all(axis in theirs and axis[0] not in UNNAMED for axis in own)
    if overlay.pages == image.pages and not is_named:
        return np.arange(image.pages)
    numbers, places = np.zeros(image.page_shape, int), np.indices(image.page_shape)
    free = list(range(len(theirs)))
    for name, length in own:
        fitting = [k for k in free if theirs[k][1] == length]
        alike = [k for k in fitting if theirs[k][0] == ("Z" if name in UNNAMED else name)]
        if len(found := alike or fitting) != 1:
            return None
        free.remove(found[0])
        numbers = numbers * length + places[found[0]]
    return numbers.ravel()
