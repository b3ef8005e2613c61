"""Multi-label segmentation, and costs for it."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import per_sample
from torchpd.expressions import Variable
from torchpd.models.base import Model, Weight, as_batch, as_tensor, like_input, span
from torchpd.models.statistics import estimate_noise
from torchpd.terms import TV, Linear, Simplex

# A scribbled pixel pays this for any other label: far above what a histogram can say.
_SCRIBBLE_COST = 100.0


class Segment(Model):
    """`costs · u + weight * TV(u)` with `u` on the simplex: label probabilities `(B, L, H, W)`.

    `edges`, `(B, 1, H, W)`, multiplies the weight per pixel; see `edge_weights`. `weight=None`
    follows the noise in the costs. Take `argmax(1)` for labels.
    """

    def __init__(
        self, weight: Weight | None = None, solver: nn.Module | None = None, learnable: bool = False
    ) -> None:
        super().__init__(weight, solver, learnable)

    def forward(self, costs: Any, edges: Any = None) -> Tensor:
        costs = as_tensor(costs, "costs")
        if costs.ndim not in (3, 4):
            raise ValueError(f"costs must have shape (B, L, H, W), not {tuple(costs.shape)}")
        costs, added = as_batch(costs if costs.is_floating_point() else costs.float(), "costs")
        u = Variable("u")
        weight = self.current_weight(lambda: 2 * estimate_noise(costs - costs.mean(1, True)))
        smoothness: Any = TV(u, weight)
        if edges is not None:
            smoothness = as_batch(edges, "edges")[0] * smoothness
        start = torch.full_like(costs, 1 / costs.shape[1])
        return like_input(self.solver(Linear(u, costs) + Simplex(u) + smoothness, start), added)


def costs_from_means(image: Any, means: Any) -> Tensor:
    """Squared distances to each label's mean: `(L,)` grey values or `(L, C)` colours."""
    image, added = as_batch(image, "image")
    centres = as_tensor(means, "means").to(image)
    if centres.ndim not in (1, 2) or centres.shape[1:] not in ((), (1,), image.shape[1:2]):
        raise ValueError(
            f"means must have shape (L,) or (L, {image.shape[1]}), not {tuple(centres.shape)}"
        )
    costs = (image[:, None] - centres.reshape(len(centres), -1, 1, 1)).square().sum(2)
    return costs[0] if added else costs


def costs_from_scribbles(image: Any, scribbles: Any, bins: int = 16) -> Tensor:
    """Negative log-likelihoods under the smoothed colour histogram of each label's scribbles.

    `scribbles` holds integers, `(H, W)` or `(B, H, W)`: 0 where nothing is marked, and
    `k + 1` for label `k`. Marked pixels keep their label.
    """
    image, added = as_batch(image, "image")
    (batch, channels), size = image.shape[:2], image.shape[2:]
    marks = as_tensor(scribbles, "scribbles").to(image.device)
    if marks.is_floating_point() or marks.shape[-2:] != size or channels > 4:
        raise ValueError(
            f"scribbles must be integers of size {tuple(size)}, for an image of up to 4 channels"
        )
    marks = marks.long().reshape(-1, size.numel()).expand(batch, -1)
    if marks.min() < 0 or marks.max() < 2:
        raise ValueError("scribbles must mark at least the labels 1 and 2, and none below 0")
    marked = F.one_hot(marks)[..., 1:].transpose(1, 2).to(image.dtype)

    lowest = per_sample(image.flatten(1).amin(1), image)
    levels = ((image - lowest) / per_sample(span(image), image) * bins).long().clamp(0, bins - 1)
    places = bins ** torch.arange(channels, device=image.device)
    cells = (levels.flatten(2) * places[:, None]).sum(1, keepdim=True).expand_as(marked)
    counts = marked.new_zeros(*marked.shape[:2], bins**channels).scatter_add(2, cells, marked)
    offsets = torch.arange(bins, device=image.device).to(image.dtype)
    spread = torch.exp(-((offsets[:, None] - offsets) ** 2) / 2)
    counts = counts.unflatten(2, (bins,) * channels)
    for _ in range(channels):
        counts = (counts @ spread).movedim(-1, 2)
    shares = F.normalize(counts.flatten(2), p=1, dim=2) + 0.01 / bins**channels
    costs = -shares.gather(2, cells).log() + _SCRIBBLE_COST * (marked.sum(1, True) - marked)
    costs = costs.unflatten(2, size)
    return costs[0] if added else costs
