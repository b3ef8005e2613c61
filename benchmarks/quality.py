"""The models at their defaults, beside scikit-image and OpenCV. See docs/quality.md."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
from quality_motion import clips, flow, noisy_bursts, one_frame, stereo
from quality_restoration import camera_noise, deconvolution, denoising, inpainting, microscopy


def examples(data: Path | None) -> None:
    """These print their own scores."""
    for name in ("sparse_view_ct", "multi_coil_mri", "multiview"):
        subprocess.run(
            [sys.executable, Path(__file__).parents[1] / f"examples/{name}.py"], check=True
        )


restoration = (denoising, camera_noise, deconvolution, microscopy, inpainting)
motion = (one_frame, noisy_bursts, clips, flow, stereo)
tasks = {f.__name__: f for f in (*restoration, *motion, examples)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, help="a folder as docs/quality.md describes it")
parser.add_argument("--only", nargs="+", choices=tasks, default=list(tasks))
options = parser.parse_args()
for task in options.only:
    torch.manual_seed(0)
    tasks[task](options.data)
