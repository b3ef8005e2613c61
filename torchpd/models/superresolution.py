"""Super-resolution from one frame or from several."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._tensors import per_sample
from torchpd.expressions import Variable
from torchpd.models import filters
from torchpd.models.base import (
    Model,
    Weight,
    as_batch,
    as_tensor,
    like_input,
    positive,
)
from torchpd.models.flow import OpticalFlow
from torchpd.models.statistics import deviation
from torchpd.operators import Blur, Downsample, Operator, Warp
from torchpd.solvers import PrimalDualSolver
from torchpd.terms import L1, TV, Huber
from torchpd.terms.brightness import image_gradient

_WEIGHT = 0.06
# In units of the frame's standard deviation: where the Huber norms of the data and of the
# gradient turn linear, and the error at which a pixel of another frame loses its weight.
_DATA_DELTA, _GRADIENT_DELTA, _MISMATCH = 0.1, 0.3, 0.08
_JOINT_TURNS = 2
_FLOW_WEIGHT, _ANTIALIAS = 0.055, 1.1


class _Camera(Model):
    """A camera that blurs the scene, then averages blocks of `scale` pixels."""

    kernel: Tensor | None

    def __init__(
        self,
        scale: int,
        weight: Weight | None = None,
        blur: float | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        solver = PrimalDualSolver(max_iter=60, tol=None) if solver is None else solver
        super().__init__(weight, solver, learnable)
        self.downsample, self.scale = Downsample(scale), scale
        if isinstance(blur, (int, float)):
            if not 0 <= blur < math.inf:
                raise ValueError(f"blur must be a kernel or a standard deviation, not {blur}")
            blur = filters.gaussian_kernel(blur) if blur else None
        self.blur = None if blur is None else Blur(as_tensor(blur, "blur"))

    def _camera(self) -> Operator:
        return self.downsample if self.blur is None else self.downsample @ self.blur

    def _single_frame(self, f: Tensor) -> Any:
        """The energy of one frame. Its scales follow the frame's contrast and noise."""
        u, contrast = Variable("u"), deviation(f)
        weight = self.current_weight(lambda: _WEIGHT * math.sqrt(f.shape[1]) / self.scale)
        data = Huber(self._camera() @ u - f, delta=_data_delta(f))
        return data + TV(u, weight, delta=_GRADIENT_DELTA * contrast * math.sqrt(f.shape[1]))

    def _enlarged(self, f: Tensor) -> Tensor:
        return F.interpolate(f, scale_factor=self.scale, mode="bicubic")


class SuperResolve(_Camera):
    """`Huber(Downsample @ Blur @ u - f) + weight * Huber-TV(u)`.

    `blur` is the camera's blur before its pixels average the light: a kernel, or the standard
    deviation of a Gaussian, in pixels of the result.
    """

    def forward(self, f: Any) -> Tensor:
        f, added = as_batch(f)
        return like_input(self.solver(self._single_frame(f), self._enlarged(f)), added)


class MultiFrameSuperResolve(_Camera):
    """`SuperResolve` of the middle frame, plus `Huber(Downsample @ Blur @ Warp(wᵢ) @ u - fᵢ)`.

    Frames are `(B, N, C, H, W)`. Flows are `(B, N, 2, H, W)`, on the frames' grid or on the
    result's and in its pixels, with `fᵢ(p) ≈ middle(p + wᵢ(p))`; left out, they are estimated.
    Pixels that the middle frame cannot explain, as at occlusions, lose their weight.
    `joint=True` then refines flows and image in turn.
    """

    def __init__(
        self,
        scale: int,
        joint: bool = False,
        weight: Weight | None = None,
        blur: float | Tensor | None = None,
        solver: nn.Module | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(scale, weight, blur, solver, learnable)
        self.joint, self.flow = joint, OpticalFlow(_FLOW_WEIGHT)
        self.flow_solver = PrimalDualSolver(max_iter=30, tol=None)

    def forward(self, frames: Any, flows: Any = None) -> Tensor:
        clip, added = _as_clip(frames)
        others = list(clip.unbind(1))
        middle = others.pop(len(others) // 2)
        own = self._single_frame(middle)
        image = self.solver(own, self._enlarged(middle))
        if not others:
            return like_input(image, added)
        if flows is None:
            # Aliasing moves differently from the scene, and would mislead the flow.
            sources, goal = (filters.smooth(x, _ANTIALIAS) for x in (torch.cat(others), middle))
            motions = list(self.flow(sources, goal.repeat(len(others), 1, 1, 1)).split(len(goal)))
        else:
            motions = _given_flows(flows, clip, image)

        u, delta, single = Variable("u"), _data_delta(middle), image
        for turn in range(1 + _JOINT_TURNS * self.joint):
            energy = own
            for index, frame in enumerate(others):
                if turn:
                    motions[index] = self._refined(motions[index], frame, image)
                warp = Warp(filters.resize_flow(motions[index], tuple(image.shape[-2:])))
                trust = self._trust(warp, frame, single, middle) / math.sqrt(len(others))
                energy = energy + Huber(self._camera() @ warp @ u - frame, trust, delta)
            image = self.solver(energy, image)
        return like_input(image, added)

    def _trust(self, warp: Warp, frame: Tensor, image: Tensor, middle: Tensor) -> Tensor:
        """Near one where the frame shows the image, and near zero elsewhere."""
        # Smoothing removes the aliasing, which is the very detail that the frame adds.
        error = filters.smooth(self._camera()(warp(image)) - frame, 1.0)
        error = filters.smooth(error.square().mean(1, keepdim=True), 1.0)
        allowed = (_MISMATCH * per_sample(deviation(middle), error)) ** 2
        trust = torch.exp(-error / allowed)
        # A wrong frame or flow still fits here and there by chance, but not over a whole area.
        trust = trust * torch.sigmoid(20 * (filters.smooth(trust, 4.0) - 0.5))
        return trust * (self.downsample(warp.outside.to(trust.dtype)) == 0)

    def _refined(self, motion: Tensor, frame: Tensor, image: Tensor) -> Tensor:
        """The flow that best turns the image into the frame, linearised around `motion`."""
        contrast, camera = per_sample(deviation(frame), frame), self._camera()
        warp = Warp(filters.resize_flow(motion, tuple(image.shape[-2:])))
        slope = self.scale * camera(warp(image_gradient(image))) / contrast[..., None]
        error = (camera(warp(image)) - frame) / contrast
        v, coarse = Variable("v"), filters.resize_flow(motion, tuple(frame.shape[-2:]))
        change = v - coarse
        residual = slope[:, :, 0] * change[:, 0:1] + slope[:, :, 1] * change[:, 1:2] + error
        refined = self.flow_solver(L1(residual, 1 / frame.shape[1]) + TV(v, 0.3), coarse)
        return motion + filters.resize_flow(refined - coarse, tuple(motion.shape[-2:]))


def _data_delta(f: Tensor) -> Tensor:
    return positive(_DATA_DELTA * deviation(f), f)


def _as_clip(frames: Any) -> tuple[Tensor, int]:
    """`(B, N, C, H, W)`, from that, `(N, C, H, W)` or `(N, H, W)`."""
    clip = as_tensor(frames, "frames")
    if clip.ndim not in (3, 4, 5):
        raise ValueError(f"frames must have shape (B, N, C, H, W), not {tuple(clip.shape)}")
    added = 5 - clip.ndim
    return as_batch(clip[:, None] if added == 2 else clip, "frames", 3)[0], added


def _given_flows(flows: Any, clip: Tensor, image: Tensor) -> list[Tensor]:
    flows = as_tensor(flows, "flows").to(clip.dtype)
    flows = flows[None] if flows.ndim == 4 else flows
    shapes = [(*clip.shape[:2], 2, *grid.shape[-2:]) for grid in (clip, image)]
    if flows.shape not in shapes:
        raise ValueError(
            f"flows must have shape {shapes[0]} or {shapes[1]}, not {tuple(flows.shape)}"
        )
    motions = list(flows.unbind(1))
    del motions[len(motions) // 2]
    return motions
