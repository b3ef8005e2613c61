"""Super-resolution from several frames."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import Scalar, Shape, per_sample
from torchpd.expressions import Variable
from torchpd.models.base import Choice
from torchpd.models.estimation import exposure
from torchpd.models.estimation.degradation import Burst, Downsampled
from torchpd.models.estimation.levels import levels
from torchpd.models.flow import OpticalFlow
from torchpd.models.images import filters, tiles
from torchpd.models.images.inputs import Image, as_image, as_tensor
from torchpd.models.images.tone import Gamma, curve_of
from torchpd.models.kernels.blind.lens import lens_blur
from torchpd.models.superresolve import SuperResolve
from torchpd.operators import Blur, Operator, Warp
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L1, TV
from torchpd.terms.brightness import image_gradient

# In units of the frame's contrast, the error at which a pixel of another frame loses its weight.
_MISMATCH = 0.08
_JOINT_TURNS = 2
_FLOW_WEIGHT, _ANTIALIAS = 0.055, 1.1


class _Frame(NamedTuple):
    """A frame other than the middle one, with its flow to that."""

    image: Image
    flow: Tensor


class MultiFrameSuperResolve(SuperResolve):
    """Enlarges the middle frame of a burst, with the help of the others.

    To the energy of `SuperResolve` each other frame `f` with the flow `w` adds
    `Huber(Downsample @ Blur @ Warp(w) @ u - f)`. It first gets the middle frame's exposure. Its
    pixels lose their weight where the middle frame cannot explain them, as at occlusions.

    Args:
        scale: Any number from 1 up.
        joint: Whether the flows and the image are then refined in turn.
        weight: A number, one for each sample, or a map. None follows the noise.
        blur: The camera's kernel, or the standard deviation of a Gaussian, in pixels of the result.
            `"auto"` finds that deviation in a first answer.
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

    def _default_solver(self) -> nn.Module:
        return PrimalDualSolver(60, None, "diagonal")

    def forward(self, frames: Any, flows: Any = None) -> Tensor:  # type: ignore[override]
        """Return the enlarged middle frame.

        Args:
            frames: `(B, N, C, H, W)`, or `N` images of one shape.
            flows: `(B, N, 2, H, W)`, with `frames[i](p) ≈ middle(p + flows[i](p))`. They may lie on
                the frames' grid or on the result's, and are in its pixels. None estimates them.
        """
        images = _as_frames(frames, self._may_wait, self.noise)
        middle = images.pop(len(images) // 2)
        f, degradation = middle.pixels, self._degradation(middle)
        motions = []
        if images and flows is None:
            motions = self._estimated_flows(images, f)
        elif images:
            motions = _given_flows(flows, len(images) + 1, f, self._size_of_result(f))
        pairs = zip(images, motions, strict=True)
        others = [_Frame(_exposed_alike(x, flow, degradation), flow) for x, flow in pairs]

        blur = self.blur
        if self._finds_blur:
            with torch.no_grad():
                soft = MultiFrameSuperResolve(self._block)._fused(
                    degradation, others, self.downsample
                )
            blur = Blur(lens_blur(soft, self.scale / self._block))
        return self._answer(middle, self._fused(degradation, others, self._camera(blur)))

    def _fused(self, middle: Downsampled, others: list[_Frame], camera: Operator) -> Tensor:
        """Enlarge the middle frame alone, and then from all frames."""
        f, curve = middle.image.pixels, curve_of(self.gamma)
        (whole,) = tiles.whole(f, self._block)
        u = single = self._minimiser(whole, f, camera, self._regularizer(middle))
        # A tone curve is allowed for by the last answer, so that has to be one from all frames.
        turns = 1 + max(_JOINT_TURNS * self.joint, curve is not None) if others else 0
        for turn in counted(range(turns), "turn"):
            if turn and self.joint:
                others = [other._replace(flow=self._refined(other, u, camera)) for other in others]
            warps = [Warp(filters.resize_flow(x.flow, tuple(u.shape[-2:]))) for x in others]
            views = [camera, *(camera @ warp for warp in warps)]
            frames = [f, *(other.image.pixels for other in others)]
            if curve:
                frames = [curve.straightened(*pair, u) for pair in zip(frames, views, strict=True)]
            errors = [
                _mismatch(view(single), x) for view, x in zip(views[1:], frames[1:], strict=True)
            ]
            burst = Burst(middle, errors)
            trusts = [self._trust(*x, burst) for x in zip(others, warps, errors, strict=True)]
            u = self._joint_minimiser(views, frames, trusts, burst, u)
        return u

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

    def _trust(self, frame: _Frame, warp: Warp, error: Tensor, burst: Burst) -> Tensor:
        """Return the weights of a frame's pixels: near zero where it shows something else."""
        allowed = (_MISMATCH * burst.levels.contrast) ** 2 + 2 * burst.sigma**2
        trust = torch.exp(-error / per_sample(allowed, error))
        # A wrong frame or flow still fits here and there by chance, but not over a whole area.
        trust = trust * torch.sigmoid(20 * (filters.smooth(trust, 4.0) - 0.5))
        trust = trust * (self.downsample(warp.outside.to(trust.dtype)) == 0)
        trust = trust if frame.image.known is None else trust * frame.image.known
        return trust * per_sample(burst.share, trust)

    def _estimated_flows(self, others: list[Image], middle: Tensor) -> list[Tensor]:
        frames = torch.cat([other.pixels for other in others])
        frames = frames * exposure.before_flow(frames, middle.repeat(len(others), 1, 1, 1))
        # Aliasing moves differently from the scene, and would mislead the flow.
        sources, goal = (filters.smooth(x, _ANTIALIAS) for x in (frames, middle))
        pair = filters.standardised(sources, goal.repeat(len(others), 1, 1, 1))
        return list(self.flow._between(*pair).unflatten(0, (len(others), -1)))

    def _refined(self, other: _Frame, image: Tensor, camera: Operator) -> Tensor:
        """Return the flow that best turns the image into the frame, linearised around the last."""
        frame, motion = other.image.pixels, other.flow
        contrast = per_sample(levels(frame).contrast, frame)
        warp = Warp(filters.resize_flow(motion, tuple(image.shape[-2:])))
        slope = self._block * camera(warp(image_gradient(image))) / contrast[..., None]
        error = (camera(warp(image)) - frame) / contrast
        v, coarse = Variable("v"), filters.resize_flow(motion, tuple(frame.shape[-2:]))
        change = v - coarse
        residual = slope[:, :, 0] * change[:, 0:1] + slope[:, :, 1] * change[:, 1:2] + error
        refined = self.flow_solver(L1(residual, 1 / frame.shape[1]) + TV(v, 0.3), coarse)
        return motion + filters.resize_flow(refined - coarse, tuple(motion.shape[-2:]))


def _exposed_alike(frame: Image, flow: Tensor, middle: Downsampled) -> Image:
    """Return the frame with the exposure and the white balance of the middle one."""
    goal = middle.image.pixels
    warp = Warp(filters.resize_flow(flow, tuple(goal.shape[-2:])))
    is_seen = (~warp.outside).to(goal.dtype)
    gain = exposure.after_flow(frame.pixels, warp(goal), is_seen, middle.levels.contrast)
    return replace(frame, pixels=gain * frame.pixels)


def _mismatch(predicted: Tensor, frame: Tensor) -> Tensor:
    # Smoothing removes the aliasing, which is the very detail that the frame adds.
    error = filters.smooth(predicted - frame, 1.0)
    return filters.smooth(error.square().mean(1, keepdim=True), 1.0)


def _as_frames(frames: Any, may_wait: bool, noise: Scalar | None) -> list[Image]:
    """Split `(N, *image)` or `(B, N, *image)`, where an image has channels if there is room."""
    if isinstance(frames, (list, tuple)) and frames and isinstance(frames[0], Tensor):
        frames = torch.stack(frames)
    shape = as_tensor(frames, "frames").shape
    if len(shape) not in (3, 4, 5) or 0 in shape:
        raise ValueError(f"frames must have shape (B, N, C, H, W), not {tuple(shape)}")
    if len(shape) == 5:
        frames = frames if hasattr(frames, "shape") else np.asarray(frames)
        frames = [frames[:, k] for k in range(shape[1])]
    images = [as_image(frame, "frames", 2, None, may_wait, noise) for frame in frames]
    dtype = max((x.pixels.dtype for x in images), key=lambda dtype: dtype.itemsize)
    return [replace(x, pixels=x.pixels.to(dtype)) for x in images]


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
