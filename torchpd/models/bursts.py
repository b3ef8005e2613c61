"""Super-resolution from several frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import Scalar, Shape, can_read, per_sample
from torchpd.expressions import Variable
from torchpd.models.base import Choice
from torchpd.models.estimation import exposure, lamps, rules
from torchpd.models.estimation import frames as votes
from torchpd.models.estimation.degradation import Burst, Degradation, Downsampled
from torchpd.models.estimation.levels import levels
from torchpd.models.flow import OpticalFlow
from torchpd.models.images import filters, tiles
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.models.images.tone import Gamma, curve_of
from torchpd.models.kernels.blind.lens import lens_blur
from torchpd.models.learned.enlarger import LearnedEnlarger
from torchpd.models.learned.enlarger.regularizer import Enlarging
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.regularizers import Regularizer
from torchpd.models.superresolve import SuperResolve
from torchpd.operators import Blur, Operator, Warp
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L1, TV
from torchpd.terms.brightness import image_gradient

_JOINT_TURNS = 2
_FLOW_WEIGHT, _ANTIALIAS = 0.055, 1.1
# A flow that is in doubt is taken from blocks with this side.
_FLOW_BLOCK = 16


class _Frame(NamedTuple):
    """A frame other than the middle one, with its flow to that."""

    image: Image
    flow: Tensor

    @property
    def coarse_flow(self) -> Tensor:
        """The flow on the frame's own grid."""
        return filters.resize_flow(self.flow, tuple(self.image.pixels.shape[-2:]))


class MultiFrameSuperResolve(SuperResolve):
    """Enlarges the middle frame of a burst, with the help of the others.

    To the energy of `SuperResolve` each other frame `f` with the flow `w` adds
    `Huber(Downsample @ Blur @ Warp(w) @ u - f)`. It first gets the middle frame's exposure. Its
    pixels lose their weight where the middle frame cannot explain them, as at occlusions, and a
    soft frame counts less. Where no other frame adds anything, it answers as `SuperResolve`.

    Args:
        scale: Any number from 1 up.
        joint: Whether the flows and the image are then refined in turn.
        weight: A number, one for each sample, or a map. None follows the noise.
        blur: The camera, as in `SuperResolve`. None is `"box"`, and `"auto"` finds the standard
            deviation of a Gaussian in a first answer.
        solver: The default runs a fixed count.
        learnable: Whether a factor on the weight, and the shipped network, are trained.
        regularizer: A name or a denoiser, as in `SuperResolve`.
        strength: A factor on the weight. 2 is smoother, and 0.5 keeps more detail.
        gamma: `"srgb"` or a power, if the frames are that tone curve of the light.
        noise: The standard deviation of one frame's noise, in its own units. None estimates it.

    Examples:
        >>> frames = torch.rand(1, 16, 16).expand(3, 1, 16, 16)
        >>> MultiFrameSuperResolve(scale=2)(frames).shape
        torch.Size([1, 32, 32])
    """

    _operands = 2

    def __init__(
        self,
        scale: float,
        joint: bool = False,
        weight: Scalar | None = None,
        blur: float | str | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        regularizer: Choice = None,
        strength: float = 1.0,
        gamma: Gamma = None,
        noise: Scalar | None = None,
    ) -> None:
        given: Any = scale, weight, blur, solver, learnable
        super().__init__(
            *given, regularizer=regularizer, strength=strength, gamma=gamma, noise=noise
        )
        self._freeze(memory=None)
        self.joint, self.flow = joint, OpticalFlow(_FLOW_WEIGHT)
        self.flow_solver = PrimalDualSolver(max_iter=30, tol=None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "blur":
            self._finds_blur = isinstance(value, str) and value == "auto"
            value = None if self._finds_blur else value
        super().__setattr__(name, value)

    @property
    def _network(self) -> Any:
        return LearnedPrior

    def _default_solver(self) -> nn.Module:
        return PrimalDualSolver(60, None, "diagonal")

    def forward(self, frames: Any, flows: Any = None, known: Any = None) -> Tensor:  # type: ignore[override]
        """Return the enlarged middle frame.

        Args:
            frames: `(B, N, C, H, W)`, or `N` images of one shape.
            flows: `(B, N, 2, H, W)`, with `frames[i](p) ≈ middle(p + flows[i](p))`. They may lie on
                the frames' grid or on the result's, and are in its pixels. None estimates them.
            known: A mask in the shape of the frames, which is false at pixels without data.
        """
        images = _as_frames(frames, known, self._may_wait, self.noise)
        middle = images.pop(len(images) // 2)
        mended, others = self._aligned(middle, images, flows) if images else (middle, [])
        if (bounds := lamps.bounds(mended, self._may_wait)) is None:
            return self._answer(middle, self._from_frames(mended, others))
        others = [x._replace(image=x.image.clamped(*bounds)) for x in others]
        dimmed = self._from_frames(mended.clamped(*bounds), others)
        return self._answer(middle, self._relit(dimmed, mended, bounds))

    def _aligned(
        self, middle: Image, images: list[Image], flows: Any
    ) -> tuple[Image, list[_Frame]]:
        """Give the other frames their flows and exposure, and take the hot pixels out of all."""
        f, degradation = middle.pixels, self._degradation(middle)
        own, *spikes = (votes.spikes(x.pixels, degradation.noise.detail) for x in (middle, *images))
        # A hot pixel stays in its place, and would hold the flow there.
        calm = [x.pixels - heights for x, heights in zip(images, spikes, strict=True)]
        if flows is None:
            motions = self._estimated_flows(calm, f - own, votes.doubt(degradation))
        else:
            motions = _given_flows(flows, len(images) + 1, f, self._size_of_result(f))
        others = [*map(_Frame, images, motions)]
        if not can_read(f, self._may_wait) or torch.stack([x.any() for x in (own, *spikes)]).any():
            f = votes.mended(f, own, [Warp(-x.coarse_flow)(x.image.pixels) for x in others])
            for k, (x, heights) in enumerate(zip(others, spikes, strict=True)):
                pixels = votes.mended(x.image.pixels, heights, [Warp(x.coarse_flow)(f)])
                others[k] = x._replace(image=replace(x.image, pixels=pixels))
        middle = replace(middle, pixels=f)
        return middle, [_exposed_alike(x, f, degradation.levels.contrast) for x in others]

    def _from_frames(self, middle: Image, others: list[_Frame]) -> Tensor:
        """Find the lens if that is asked for, and fuse the frames."""
        blur, degradation = self.blur, self._degradation(middle)
        if self._finds_blur:
            with torch.no_grad():
                soft = MultiFrameSuperResolve(self._block, blur="box")._from_frames(middle, others)
            blur = Blur(lens_blur(soft, self.scale / self._block))
        return (
            self._fused(degradation, others, blur) if others else self._enlarged(degradation, blur)
        )

    def _regularizer(self, degradation: Degradation) -> Regularizer:
        # A network that may have been fine-tuned has to see the middle frame too.
        is_usual = isinstance(self.learned, LearnedPrior) and self.log_gain is None
        is_resized = super()._network is LearnedEnlarger and not self._finds_blur
        if degradation.task == "samples" and is_usual and is_resized:
            return Enlarging(self, degradation, self._helpers[LearnedEnlarger])
        return super()._regularizer(degradation)

    def _fused(
        self, middle: Downsampled, others: list[_Frame], blur: Operator | str | None
    ) -> Tensor:
        """Enlarge the middle frame alone, and then from all frames."""
        f, curve = middle.image.pixels, curve_of(self.gamma)
        u = single = self._enlarged(middle, blur)
        camera = self._camera(blur or "box", f)
        # A tone curve is allowed for by the last answer, so that has to be one from all frames.
        turns = 1 + max(_JOINT_TURNS * self.joint, curve is not None)
        for turn in counted(range(turns), "turn"):
            if turn and self.joint:
                others = [other._replace(flow=self._refined(other, u, camera)) for other in others]
            warps = [Warp(filters.resize_flow(x.flow, tuple(u.shape[-2:]))) for x in others]
            views = [camera, *(camera @ warp for warp in warps)]
            frames = [f, *(other.image.pixels for other in others)]
            if curve:
                frames = [curve.straightened(*pair, u) for pair in zip(frames, views, strict=True)]
            residuals = [view(single) - x for view, x in zip(views[1:], frames[1:], strict=True)]
            errors = list(map(_mismatch, residuals))
            burst = Burst(middle, errors, residuals, [x.coarse_flow for x in others])
            trusts = [
                self._trust(*x, burst) for x in zip(others, warps, burst.matches, strict=True)
            ]
            u = self._joint_minimiser(views, frames, trusts, burst, u)
        support = self._support(others, trusts, burst)
        own = camera(single) - frames[0], camera(u) - frames[0]
        support = support * votes.agreement(frames[0], *own, middle.sigma)
        if isinstance(self._regularizer(middle), Enlarging):
            # The enlarger knows more of one frame than the burst's network does.
            left = [view(u) - x for view, x in zip(views[1:], frames[1:], strict=True)]
            ratios = rules.compared(burst, single, u, own, left)
            share = rules.factor("enlarger, burst", burst, *ratios).clamp(max=1)
            support = support * per_sample(share, support)
        return single.lerp(u, F.interpolate(support, scale_factor=self._block, mode="bilinear"))

    def _support(self, others: list[_Frame], trusts: list[Tensor], burst: Burst) -> Tensor:
        """Return a map of what the others add to the middle frame, up to one whole frame."""
        added: Any = sum(
            Warp(-x.coarse_flow)(
                trust.mean(1, True) * votes.novelty(x.coarse_flow, burst.noisiness)
            )
            for x, trust in zip(others, trusts, strict=True)
        )
        return (added / per_sample(burst.share, added)).clamp(0, 1)

    def _joint_minimiser(
        self,
        views: list[Operator],
        frames: list[Tensor],
        trusts: list[Tensor],
        burst: Burst,
        start: Tensor,
    ) -> Tensor:
        """Solve the energy of all frames. The middle one comes first, and is not in `trusts`."""
        regularizer, u = self._regularizer(burst), Variable("u")
        (whole,) = tiles.whole(frames[0], self._block)
        fits = zip(views, frames, [regularizer.trust(whole), *trusts], strict=True)
        data: Any = sum(regularizer.fidelity(view @ u, f, trust) for view, f, trust in fits)
        return regularizer.solve(data, {"u": start}, whole)

    def _trust(self, frame: _Frame, warp: Warp, match: Tensor, burst: Burst) -> Tensor:
        """Return the weights of a frame's pixels: near zero where it shows something else."""
        # A wrong frame or flow still fits here and there by chance, but not over a whole area.
        trust = match * torch.sigmoid(20 * (filters.smooth(match, 4.0) - 0.5))
        trust = trust * (self.downsample(warp.outside.to(trust.dtype)) == 0)
        trust = trust if frame.image.known is None else trust * frame.image.known
        goal = Warp(frame.coarse_flow, "bicubic")(burst.image.pixels)
        sharpness = votes.sharpness(frame.image.pixels, goal, trust.mean(1, True), burst.sigma)
        return trust * per_sample(burst.share * sharpness, trust)

    def _estimated_flows(self, others: list[Tensor], middle: Tensor, doubt: Tensor) -> list[Tensor]:
        """Return the flows to the middle frame. In doubt they are smooth, and match no noise."""
        frames = torch.cat(others)
        frames = frames * exposure.before_flow(frames, middle.repeat(len(others), 1, 1, 1))
        # Aliasing moves differently from the scene, and would mislead the flow.
        sources, goal = (filters.smooth(x, _ANTIALIAS) for x in (frames, middle))
        pair = filters.standardised(sources, goal.repeat(len(others), 1, 1, 1))
        doubt = per_sample(doubt.repeat(len(others)), frames)
        flows = self.flow._between(*((1 - doubt).sqrt() * x for x in pair))
        size = tuple(flows.shape[2:])
        means = filters.shrink(flows, tuple(max(n // _FLOW_BLOCK, 1) for n in size))
        flows = flows.lerp(F.interpolate(means, size, mode="bilinear"), doubt)
        return list(flows.unflatten(0, (len(others), -1)))

    def _refined(self, other: _Frame, image: Tensor, camera: Operator) -> Tensor:
        """Return the flow that best turns the image into the frame, linearised around the last."""
        frame, motion = other.image.pixels, other.flow
        contrast = per_sample(levels(frame).contrast, frame)
        warp = Warp(filters.resize_flow(motion, tuple(image.shape[-2:])))
        slope = self._block * camera(warp(image_gradient(image))) / contrast[..., None]
        error = (camera(warp(image)) - frame) / contrast
        v, coarse = Variable("v"), other.coarse_flow
        change = v - coarse
        residual = slope[:, :, 0] * change[:, 0:1] + slope[:, :, 1] * change[:, 1:2] + error
        refined = self.flow_solver(L1(residual, 1 / frame.shape[1]) + TV(v, 0.3), coarse)
        return motion + filters.resize_flow(refined - coarse, tuple(motion.shape[-2:]))


def _exposed_alike(frame: _Frame, goal: Tensor, contrast: Tensor) -> _Frame:
    """Return the frame with the exposure and the white balance of the middle one."""
    warp, f = Warp(frame.coarse_flow), frame.image.pixels
    gain = exposure.after_flow(f, warp(goal), (~warp.outside).to(goal.dtype), contrast)
    return frame._replace(image=replace(frame.image, pixels=gain * f))


def _mismatch(residual: Tensor) -> Tensor:
    # Smoothing removes the aliasing, which is the very detail that the frame adds.
    error = filters.smooth(residual, 1.0)
    return filters.smooth(error.square().mean(1, keepdim=True), 1.0)


def _as_frames(frames: Any, known: Any, may_wait: bool, noise: Scalar | None) -> list[Image]:
    """Check and arrange each frame, and give all the same precision."""
    frames = _split(frames, "frames")
    masks = [None] * len(frames) if known is None else _split(known, "known")
    if len(masks) != len(frames):
        raise ValueError(f"there are {len(frames)} frames, but known has {len(masks)} masks")
    pairs = zip(frames, masks, strict=True)
    images = [as_image(frame, "frames", 2, mask, may_wait, noise) for frame, mask in pairs]
    dtype = max((x.pixels.dtype for x in images), key=lambda dtype: dtype.itemsize)
    return [replace(x, pixels=x.pixels.to(dtype)) for x in images]


def _split(frames: Any, name: str) -> Any:
    """Split `(N, *image)` or `(B, N, *image)`, where an image has channels if there is room."""
    if isinstance(frames, (list, tuple)) and frames and isinstance(frames[0], Tensor):
        frames = torch.stack(frames)
    shape = as_tensor(frames, name).shape
    if len(shape) not in (3, 4, 5) or 0 in shape:
        raise ValueError(f"{name} must have shape (B, N, C, H, W), not {tuple(shape)}")
    if len(shape) < 5:
        return frames
    frames = frames if hasattr(frames, "shape") else np.asarray(frames)
    return [frames[:, k] for k in range(shape[1])]


def _given_flows(flows: Any, count: int, frame: Tensor, enlarged: Shape) -> list[Tensor]:
    """Check the user's flows, and return those of the other frames."""
    flows = as_tensor(flows, "flows").to(frame.dtype)
    flows = flows[None] if flows.ndim == 4 else flows
    shapes = [(frame.shape[0], count, 2, *size) for size in (frame.shape[-2:], enlarged)]
    if flows.shape not in shapes and flows.ndim == 5 and flows.movedim(-1, 2).shape in shapes:
        flows = flows.movedim(-1, 2)
    if flows.shape not in shapes:
        raise ValueError(
            f"flows must have shape {shapes[0]} or {shapes[1]}, not {tuple(flows.shape)}"
        )
    motions = list(flows.unbind(1))
    del motions[len(motions) // 2]
    return motions
