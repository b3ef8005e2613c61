"""Options, sample images and figures for the examples."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import skimage.data
import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("out"), help="folder for the results")
    options.add_argument("--quick", action="store_true", help="a tiny run, as in the tests")
    return options


def photograph(name: str, size: int | None = None, grey: bool = False) -> torch.Tensor:
    """An image from scikit-image's wheel as `(1, C, H, W)`, or its central square."""
    image = torch.tensor(getattr(skimage.data, name)()) / 255
    image = image[None, None] if image.ndim == 2 else image.permute(2, 0, 1)[None]
    image = image.mean(1, keepdim=True) if grey else image
    if size is not None:
        top, left = ((n - size) // 2 for n in image.shape[2:])
        image = image[..., top : top + size, left : left + size]
    return image.contiguous()


def shake(size: int = 15) -> torch.Tensor:
    """A camera shake: a curved path, drawn with a fine pen."""
    t, grid = torch.linspace(0, 1, 200), torch.linspace(-1, 1, size)
    across, down = 0.75 * (2 * t - 1) + 0.15 * (9 * t).sin(), 0.6 * (4.5 * t).cos()
    distance = (grid[:, None, None] - down) ** 2 + (grid[:, None] - across) ** 2
    kernel = torch.exp(-distance * size**2 / 2).sum(-1)
    return kernel / kernel.sum()


def psnr(x: torch.Tensor, truth: torch.Tensor) -> float:
    """The mean over the batch, in decibels."""
    return (-10 * (x - truth).square().flatten(1).mean(1).log10()).mean().item()


def save_figure(
    path: Path, panels: dict[str, torch.Tensor | list[float]], columns: int = 0
) -> None:
    """Images are `(1, C, H, W)` in [0, 1], or `(H, W)` maps of any range. Lists become curves."""
    columns = columns or len(panels)
    rows = -(-len(panels) // columns)
    shapes = [panel.shape for panel in panels.values() if isinstance(panel, torch.Tensor)]
    height = 3.4 * (shapes[0][-2] / shapes[0][-1] if shapes else 0.8) + 0.4
    figure = plt.figure(figsize=(3.4 * columns, height * rows), layout="constrained")
    for index, (title, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        if isinstance(panel, list):
            axes.plot(panel)
            continue
        image = panel.detach().cpu()
        if image.ndim == 4:
            image = image[0].expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1)
        axes.imshow(image)
        axes.axis("off")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"wrote {path}")
