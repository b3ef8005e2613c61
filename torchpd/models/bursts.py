"""Super-resolution from several frames."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpd._progress import counted
from torchpd._tensors import Shape, per_sample, safe_sqrt
from torchpd.expressions import Variable
from torchpd.models import exposure, filters, legacy
from torchpd.models.base import Weight
from torchpd.models.blind.lens import lens_blur
from torchpd.models.flow import OpticalFlow
from torchpd.models.inputs import Image, as_image, as_tensor
from torchpd.models.statistics import levels
from torchpd.models.superresolution import Camera, Scales
from torchpd.models.tone import Gamma
from torchpd.operators import Blur, Warp
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L1, TV
from torchpd.terms.brightness import image_gradient

# In units of the frame's contrast, the error at which a pixel of another frame loses its weight.
_MISMATCH = 0.08
_JOINT_TURNS = 2
_FLOW_WEIGHT, _ANTIALIAS = 0.055, 1.1
# Errors of the flow need this weight even where there is no noise.
_LEAST_WEIGHT = 0.01
# To the learned regulariser, they are like noise of this share of the contrast.
_FLOW_ERRORS = 0.06
# The share of a frame's noise variance that is usually left in its smoothed mismatch.
_SMOOTHED = 0.1
# Without any noise, aliasing still leaves a mismatch of this share of the detail.
_ALIASED = 0.08


class MultiFrameSuperResolve(Camera):
    """`SuperResolve` of the middle frame, plus `Huber(Downsample @ Blur @ Warp(wᵢ) @ u - fᵢ)`.

    Frames are `(B, N, C, H, W)`. Flows are `(B, N, 2, H, W)`, on the frames' grid or on the
    result's and in its pixels, with `fᵢ(p) ≈ middle(p + wᵢ(p))`; left out, they are estimated.
    Pixels that the middle frame cannot explain, as at occlusions, lose their weight.
    Each frame gets the middle one's exposure. `joint=True` then refines flows and image in turn.
    `blur="auto"` finds the lens's blur in a first answer, as a Gaussian.
    """

    _operands = 2

    def __init__(
        self,
        scale: float,
        joint: bool = False,
        weight: Weight | None = None,
        blur: float | str | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
        *,
        regularizer: str | None = None,
        strength: float = 1.0,
        gamma: Gamma = None,
    ) -> None:
        given: Any = scale, weight, blur, solver, learnable
        super().__init__(*given, regularizer=regularizer, strength=strength, gamma=gamma)
        self.joint, self.flow = joint, OpticalFlow(_FLOW_WEIGHT)
        self.flow_solver = PrimalDualSolver(max_iter=30, tol=None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "blur":
            self._finds_blur = isinstance(value, str) and value == "auto"
            value = None if self._finds_blur else value
        super().__setattr__(name, value)

    def _default_solver(self) -> nn.Module:
        return PrimalDualSolver(max_iter=60, tol=None)

    def forward(self, frames: Any, flows: Any = None) -> Tensor:
        others = _as_frames(frames, self._may_wait)
        middle = others.pop(len(others) // 2)
        f, scales = middle.pixels, self._measured(middle)
        motions = []
        if others and flows is None:
            motions = self._estimated_flows(others, f)
        elif others:
            motions = _given_flows(flows, len(others) + 1, f, self._size_of_result(f))
        if not self._is_legacy:
            others = list(map(self._exposed_alike, others, motions, repeat(f), repeat(scales)))
        burst = middle, others, motions, scales
        model = self._with_found_blur(*burst) if self._finds_blur else self
        return self._answer(middle, model._fused(*burst))

    def _with_found_blur(self, *burst: Any) -> MultiFrameSuperResolve:
        """A twin with the same parameters, so that a call leaves this model as it is."""
        with torch.no_grad():
            soft = MultiFrameSuperResolve(self._block)._fused(*burst)
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        twin.blur = Blur(lens_blur(soft, self.scale / self._block))
        return twin

    def _fused(
        self, middle: Image, others: list[Image], motions: list[Tensor], scales: Scales
    ) -> Tensor:
        image = single = self._from_one(middle, scales)
        if not others:
            return image
        # A tone curve is allowed for by the last answer, so that has to be one from all frames.
        turns = 1 + max(_JOINT_TURNS * self.joint, self._option("gamma") is not None)
        for turn in counted(range(turns), "turn"):
            if turn and self.joint:
                pairs = zip(motions, others, strict=True)
                motions = [self._refined(motion, other.pixels, image) for motion, other in pairs]
            warps = [Warp(filters.resize_flow(w, tuple(image.shape[-2:]))) for w in motions]
            views = [self._camera(), *(self._camera() @ warp for warp in warps)]
            own, *more = map(self._straightened, [middle, *others], views, repeat(image))
            image = self._from_all(own, more, warps, single, scales, image)
        return image

    def _from_all(
        self,
        middle: Image,
        others: list[Image],
        warps: list[Warp],
        single: Tensor,
        scales: Scales,
        start: Tensor,
    ) -> Tensor:
        errors = [self._mismatch(w, single, x.pixels) for w, x in zip(warps, others, strict=True)]
        # Noise makes even the best frame differ everywhere, which texture does not.
        usual = (torch.stack(errors) / per_sample(scales.contrast, single) ** 2 + 1e-12).log()
        variance = scales.contrast**2 * usual.mean((2, 3, 4)).amin(0).exp() / _SMOOTHED
        temporal = safe_sqrt((variance - (_ALIASED * scales.detail) ** 2).relu())
        scales = scales._replace(noise=temporal.minimum(scales.most_noise))

        # Noise averages out over the frames, and then they count fully. Errors of the flow do not.
        noisy = (5 * scales.noise / scales.contrast).clamp(max=1)
        share, growth = len(others) ** ((noisy - 1) / 2), len(others) ** (0.375 * noisy)
        frames = [
            (warp, frame, self._trust(warp, frame, error, scales) * per_sample(share, error))
            for warp, frame, error in zip(warps, others, errors, strict=True)
        ]

        def misfits(guess: Tensor | None = None) -> list[Any]:
            seen = self._camera()
            return [self._data(middle, scales, guess)] + [
                self._misfit(seen @ warp @ Variable("u") - frame.pixels, trust, scales, guess)
                for warp, frame, trust in frames
            ]

        if self.learned:
            count, image = 1 + len(others) * share, None
            noise = scales.noise.hypot(_FLOW_ERRORS * scales.contrast) / count.sqrt()
            told = scales._replace(noise=noise if self._is_unrolled else (1 + noisy) * noise)
            # Squares would follow a wrong flow. A first answer shows where Huber's norm does not.
            for _ in range(1 + self._is_unrolled):
                own, *more = misfits(image)
                data = sum(more, own) * (scales.delta / count)
                image = self._by_learned("burst", data, start, told)
            assert image is not None
            return image
        own, *more = misfits()
        denoising = 0.16 * growth * scales.denoising(0.5) / math.sqrt(self._block)
        smoothness = self._smoothness(scales, single.shape[1], denoising, _LEAST_WEIGHT)
        return self.solver(sum(more, own + smoothness), start)

    def _estimated_flows(self, others: list[Image], middle: Tensor) -> list[Tensor]:
        # Aliasing moves differently from the scene, and would mislead the flow.
        frames = torch.cat([other.pixels for other in others])
        if not self._is_legacy:
            frames = frames * exposure.before_flow(frames, middle.repeat(len(others), 1, 1, 1))
        sources, goal = (filters.smooth(x, _ANTIALIAS) for x in (frames, middle))
        standardised = (legacy if self._is_legacy else filters).standardised
        pair = standardised(sources, goal.repeat(len(others), 1, 1, 1))
        return list(self.flow._between(*pair).split(len(goal)))

    def _exposed_alike(self, frame: Image, motion: Tensor, middle: Tensor, scales: Scales) -> Image:
        warp = Warp(filters.resize_flow(motion, tuple(middle.shape[-2:])))
        is_seen = (~warp.outside).to(middle.dtype)
        gain = exposure.after_flow(frame.pixels, warp(middle), is_seen, scales.contrast)
        return replace(frame, pixels=gain * frame.pixels)

    def _mismatch(self, warp: Warp, image: Tensor, frame: Tensor) -> Tensor:
        # Smoothing removes the aliasing, which is the very detail that the frame adds.
        error = filters.smooth(self._camera()(warp(image)) - frame, 1.0)
        return filters.smooth(error.square().mean(1, keepdim=True), 1.0)

    def _trust(self, warp: Warp, frame: Image, error: Tensor, scales: Scales) -> Tensor:
        """Near one where the frame shows the image, and near zero elsewhere."""
        allowed = (_MISMATCH * scales.contrast) ** 2 + 2 * scales.noise**2
        trust = torch.exp(-error / per_sample(allowed, error))
        # A wrong frame or flow still fits here and there by chance, but not over a whole area.
        trust = trust * torch.sigmoid(20 * (filters.smooth(trust, 4.0) - 0.5))
        trust = trust * (self.downsample(warp.outside.to(trust.dtype)) == 0)
        return trust if frame.known is None else trust * frame.known

    def _refined(self, motion: Tensor, frame: Tensor, image: Tensor) -> Tensor:
        """The flow that best turns the image into the frame, linearised around `motion`."""
        contrast = legacy.deviation(frame) if self._is_legacy else levels(frame).contrast
        contrast, camera = per_sample(contrast, frame), self._camera()
        warp = Warp(filters.resize_flow(motion, tuple(image.shape[-2:])))
        slope = self._block * camera(warp(image_gradient(image))) / contrast[..., None]
        error = (camera(warp(image)) - frame) / contrast
        v, coarse = Variable("v"), filters.resize_flow(motion, tuple(frame.shape[-2:]))
        change = v - coarse
        residual = slope[:, :, 0] * change[:, 0:1] + slope[:, :, 1] * change[:, 1:2] + error
        refined = self.flow_solver(L1(residual, 1 / frame.shape[1]) + TV(v, 0.3), coarse)
        return motion + filters.resize_flow(refined - coarse, tuple(motion.shape[-2:]))


def _as_frames(frames: Any, may_wait: bool) -> list[Image]:
    """From `(N, *image)` or `(B, N, *image)`, where an image has channels if there is room."""
    if isinstance(frames, (list, tuple)) and frames and isinstance(frames[0], Tensor):
        frames = torch.stack(frames)
    shape = as_tensor(frames, "frames").shape
    if len(shape) not in (3, 4, 5) or 0 in shape:
        raise ValueError(f"frames must have shape (B, N, C, H, W), not {tuple(shape)}")
    if len(shape) == 5:
        frames = frames if hasattr(frames, "shape") else np.asarray(frames)
        frames = [frames[:, k] for k in range(shape[1])]
    return [as_image(frame, "frames", may_wait=may_wait) for frame in frames]


def _given_flows(flows: Any, count: int, frame: Tensor, enlarged: Shape) -> list[Tensor]:
    flows = as_tensor(flows, "flows").to(frame.dtype)
    flows = flows[None] if flows.ndim == 4 else flows
    shapes = [(len(frame), count, 2, *size) for size in (frame.shape[-2:], enlarged)]
    if flows.shape not in shapes and flows.ndim == 5 and flows.movedim(-1, 2).shape in shapes:
        flows = flows.movedim(-1, 2)
    if flows.shape not in shapes:
        raise ValueError(
            f"flows must have shape {shapes[0]} or {shapes[1]}, not {tuple(flows.shape)}"
        )
    motions = list(flows.unbind(1))
    del motions[len(motions) // 2]
    return motions
