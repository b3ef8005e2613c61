"""Multi-label segmentation, and costs for it."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import Scalar, cast, per_sample, safe_divide, safe_sqrt
from torchpd.expressions import Variable
from torchpd.models.base import Model
from torchpd.models.estimation.levels import levels
from torchpd.models.estimation.noise import measure_noise
from torchpd.models.images import filters
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.terms import TV, Entropy, Linear, Simplex
from torchpd.terms.base import hold_weight

# A scribbled pixel pays this for any other label: far above what a histogram can say.
_SCRIBBLE_COST = 100.0
# The noise is measured in the costs of at most so many labels.
_MEASURED = 4


class Segment(Model):
    """Labels each pixel: `costs · u + weight * TV(u) + temperature * Entropy(u)`, on the simplex.

    Args:
        weight: A number, one for each sample, or a map. None follows the noise in the costs.
        solver: The default stops when the picture is done.
        learnable: Whether a factor on the weight is trained.
        temperature: At zero, nearly every pixel gets one label for certain. Above it, all
            probabilities are positive and smooth in the costs, as a cross-entropy loss needs.
            Without TV they are the softmax of `-costs / temperature`. It may be a parameter.

    Examples:
        >>> f = torch.tensor([[0.1, 0.2, 0.8, 0.9]]).repeat(4, 1)
        >>> Segment(0.01)(costs_from_means(f, [0.0, 1.0])).argmax(0)[0]
        tensor([0, 0, 1, 1])
    """

    temperature: Scalar

    _operands = 2

    def __init__(
        self,
        weight: Scalar | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        temperature: Scalar = 0.0,
    ) -> None:
        super().__init__(weight, solver, learnable)
        hold_weight(self, "temperature", temperature)

    def forward(self, costs: Any, edges: Any = None) -> Tensor:
        """Return the probability of each label, `(B, L, H, W)`. Take `argmax(1)` for labels.

        Args:
            costs: The price of each label at each pixel, `(B, L, H, W)`.
            edges: A factor on the weight, `(B, 1, H, W)`, such as `edge_weights` gives.
        """
        if (given := as_tensor(costs, "costs")).ndim not in (3, 4):
            raise ValueError(f"costs must have shape (B, L, H, W), not {tuple(given.shape)}")
        image = as_image(costs, "costs", may_wait=self._may_wait)
        u, costs = Variable("u"), image.pixels if image.unit == 1 else image.pixels * image.unit
        weight = self.current_weight(lambda: self._automatic_weight(costs, image))
        smoothness: Any = TV(u, weight)
        if edges is not None:
            smoothness = as_image(edges, "edges", may_wait=self._may_wait).pixels * smoothness
        start = torch.full_like(costs, 1 / costs.shape[1])
        if self._may_wait:
            # The stop is relative to the energy, in which a pixel's least cost means nothing.
            costs = costs - costs.detach().amin(1, keepdim=True)
        energy = Linear(u, costs) + Simplex(u) + smoothness
        if isinstance(self.temperature, Tensor) or self.temperature:
            energy = energy + Entropy(u, self.temperature)
        elif self._may_wait:
            start = _likely_labels(costs, weight)
        return image.answer(self.solver(energy, start))

    def _automatic_weight(self, costs: Tensor, image: Image) -> Tensor:
        # The labels share their noise, which in the channels of one image would mean texture.
        step = math.ceil(costs.shape[1] / _MEASURED)

        def apart(x: Tensor) -> Tensor:
            return x[:, step // 2 :: step].flatten(0, 1)[:, None]

        known = None if image.known is None else apart(image.known)
        noise = measure_noise(apart(costs - costs.mean(1, True)), known)
        strengths = noise.strength.unflatten(0, (costs.shape[0], -1))
        return 2 * safe_sqrt(strengths.square().mean(1))


@torch.no_grad()
def _likely_labels(costs: Tensor, weight: Scalar) -> Tensor:
    """Return a start that saves an eighth of the iterations, and more where labels are many."""
    weight = cast(weight, costs, "weight")
    weight = per_sample(weight, costs) if weight.ndim < 2 else weight.mean()
    return safe_divide(filters.smooth(costs, 1.5), -0.1 * weight).nan_to_num().softmax(1)


def costs_from_means(image: Any, means: Any) -> Tensor:
    """Return squared distances to each label's mean: `(L,)` grey values or `(L, C)` colours.

    Means are in the image's own units. For an image of integers above one, means that all lie
    within [0, 1] are shares of its dtype's maximum.
    """
    given = as_image(image, "image")
    pixels, centres = given.pixels, as_tensor(means, "means").to(given.pixels)
    if centres.ndim not in (1, 2) or centres.shape[1:] not in ((), (1,), pixels.shape[1:2]):
        raise ValueError(
            f"means must have shape (L,) or (L, {pixels.shape[1]}), not {tuple(centres.shape)}"
        )
    if given.unit != 1:
        are_shares = (centres.abs().amax() <= 1) & (pixels.abs().amax() * given.unit > 1.5)
        centres = torch.where(are_shares, centres, centres / given.unit)
    costs = (pixels[:, None] - centres.reshape(len(centres), -1, 1, 1)).square().sum(2)
    return _as_costs(costs * _is_seen(given), given)


def costs_from_scribbles(image: Any, scribbles: Any, bins: int = 16) -> Tensor:
    """Return negative log-likelihoods under the colour histogram of each label's scribbles.

    `scribbles` holds integers, `(H, W)` or `(B, H, W)`: 0 where nothing is marked, and
    `k + 1` for label `k`. Marked pixels keep their label.
    """
    given = as_image(image, "image")
    image, scene = given.pixels, levels(given.pixels)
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

    shares = (image - per_sample(scene.low, image)) / per_sample(scene.span, image)
    steps = (shares * bins).clamp(0, bins - 1).long()
    places = bins ** torch.arange(channels, device=image.device)
    cells = (steps.flatten(2) * places[:, None]).sum(1, keepdim=True).expand_as(marked)
    counts = marked.new_zeros(*marked.shape[:2], bins**channels).scatter_add(2, cells, marked)
    offsets = torch.arange(bins, device=image.device).to(image.dtype)
    spread = torch.exp(-((offsets[:, None] - offsets) ** 2) / 2)
    counts = counts.unflatten(2, (bins,) * channels)
    for _ in range(channels):
        counts = (counts @ spread).movedim(-1, 2)
    shares = F.normalize(counts.flatten(2), p=1, dim=2) + 0.01 / bins**channels
    likely = -shares.gather(2, cells).log().unflatten(2, size) * _is_seen(given)
    return _as_costs(
        likely + _SCRIBBLE_COST * (marked.sum(1, True) - marked).unflatten(2, size), given
    )


def _is_seen(image: Image) -> Tensor | float:
    """Return a factor on the costs, by which a missing pixel favours no label."""
    return 1.0 if image.known is None else image.known.all(1, keepdim=True)


def _as_costs(costs: Tensor, image: Image) -> Tensor:
    """Return the costs with their labels first, whatever the image's layout."""
    return costs[0] if image.added else costs
