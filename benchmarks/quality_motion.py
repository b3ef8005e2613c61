"""Flow, super-resolution and stereo, for quality.py."""

from functools import partial
from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from scoring import as_bytes, grey, images, inner_psnr, report
from skimage import registration
from torch import Tensor

from torchpd import models
from torchpd.io.flo import read_flow
from torchpd.operators import Warp


def flow(data: Path | None) -> None:
    cases = [
        (
            grey(d / "frame10.png"),
            grey(d / "frame11.png"),
            torch.tensor(read_flow(d / "flow10.flo")),
        )
        for d in (sorted(data.glob("middlebury/*")) if data else [])
    ]
    if not cases:
        left, right, disparity = skimage.data.stereo_motorcycle()
        shift = torch.tensor(disparity).nan_to_num(posinf=torch.nan)
        cases = [(grey(left), grey(right), torch.stack([-shift, 0 * shift], -1))]
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    methods = {
        "torchpd": lambda a, b: models.OpticalFlow()(a, b).movedim(0, -1),
        "torchpd, L2": lambda a, b: models.OpticalFlow(penalty="l2")(a, b).movedim(0, -1),
        "scikit-image TV-L1": lambda a, b: np.dstack(
            registration.optical_flow_tvl1(a.numpy(), b.numpy())[::-1]
        ),
        "OpenCV DIS": lambda a, b: dis.calc(as_bytes(a), as_bytes(b), None),
    }
    report(
        "flow, endpoint error", methods, cases, lambda v, t: (v - t).norm(dim=-1).nanmean().item()
    )


def bicubic(f: Tensor, scale: int) -> Tensor:
    return F.interpolate(f[None, None], scale_factor=scale, mode="bicubic")[0, 0]


def one_frame(data: Path | None) -> None:
    for scale in (2, 4):
        methods = {
            "bicubic": partial(bicubic, scale=scale),
            "torchpd": models.SuperResolve(scale),
            "torchpd, learned": models.SuperResolve(scale, regularizer="learned"),
        }
        cases = [(F.avg_pool2d(x[None], scale)[0], x) for x in images(data)[:7]]
        report(f"×{scale} from one frame, dB", methods, cases, inner_psnr)


def noisy_bursts(data: Path | None) -> None:
    shifts = [(0, 1), (1, 0), (0, 0), (1, 1), (-1, 0)]

    def shift_and_add(frames: Tensor) -> Tensor:
        pairs = zip(frames, shifts, strict=True)
        return torch.stack([bicubic(f, 2).roll((-i, -j), (0, 1)) for f, (i, j) in pairs]).mean(0)

    methods = {
        "bicubic": lambda frames: bicubic(frames[2], 2),
        "shift and add, told the shifts": shift_and_add,
        "torchpd": models.MultiFrameSuperResolve(2),
        "torchpd, learned": models.MultiFrameSuperResolve(2, regularizer="learned"),
    }
    for sigma in (0.02, 0.05, 0.1):
        cases = []
        for x in images(data)[:7]:
            frames = F.avg_pool2d(torch.stack([x.roll(shift, (0, 1)) for shift in shifts]), 2)
            cases.append((frames + sigma * torch.randn_like(frames), x))
        report(f"×2 from five frames with noise of {sigma}, dB", methods, cases, inner_psnr)


def clips(data: Path | None) -> None:
    if data:
        clip = torch.stack([grey(path) for path in sorted(data.glob("city/*.png"))])
    else:
        shifts = 8 * torch.rand(9, 2, 1, 1).expand(9, 2, 512, 512)
        clip = Warp(shifts, "bicubic")(images(None)[0].expand(9, 1, 512, 512))[:, 0]
    moving, unrelated = clip[:, 100:340, 100:420].clone(), clip[:, 100:340, 100:420].clone()
    other = grey(skimage.data.coffee())
    for k in range(9):
        moving[k, 40 + 6 * k : 140 + 6 * k, 170 - 13 * k : 270 - 13 * k] = other[100:200, 250:350]
    unrelated[3] = other[:240, :320]
    methods = {
        "bicubic": lambda f: bicubic(f[4], 4),
        "torchpd, one frame": lambda f: models.SuperResolve(4)(f[4]),
        "torchpd, nine frames": models.MultiFrameSuperResolve(4),
        "torchpd, nine frames, learned": models.MultiFrameSuperResolve(4, regularizer="learned"),
        "torchpd, nine frames, joint": models.MultiFrameSuperResolve(4, joint=True),
    }
    for name, frames in {
        "clip": clip,
        "moving object": moving,
        "unrelated frame": unrelated,
    }.items():
        cases = [(F.avg_pool2d(frames, 4), frames[4])]
        report(f"×4, {name}, dB", methods, cases, inner_psnr)


def stereo(data: Path | None) -> None:
    pairs = {"motorcycle": (*skimage.data.stereo_motorcycle(), 63)}
    for name, gain, most in (("venus", 8, 31), ("teddy", 4, 63)) if data else ():
        left, right, truth = (
            iio.imread(next(data.glob(f"stereo/{name}/{part}.*")))
            for part in ("im2", "im6", "disp2")
        )
        truth = np.atleast_3d(truth)[..., 0]
        pairs[name] = left, right, np.where(truth > 0, truth / gain, np.nan), most

    def sgbm(left: np.ndarray, right: np.ndarray, most: int) -> np.ndarray:
        mode = cv2.STEREO_SGBM_MODE_HH
        return cv2.StereoSGBM_create(0, most + 1, 3, 216, 864, mode=mode).compute(left, right) / 16

    def share_off(d: Tensor, truth: Tensor) -> float:
        return 100 * ((d - truth).abs() > 2)[truth.isfinite()].float().mean().item()

    methods = {
        "torchpd": lambda left, right, most: models.Stereo(most)(left, right)[..., 0],
        "OpenCV SGBM": sgbm,
    }
    for name, (left, right, truth, most) in pairs.items():
        truth = torch.tensor(truth)
        truth[:, : most + 1] = torch.nan
        report(f"{name}, % off by over 2", methods, [(left, right, most, truth)], share_off)
