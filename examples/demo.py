"""Denoises and deblurs a photograph at the default settings."""

import time

import torch
from common import parser, photograph, psnr, save_figure, shake

from torchpd.models import Deconvolve, Denoise
from torchpd.operators import Blur

options = parser(__doc__).parse_args()
torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
scene, kernel = (
    photograph("astronaut", 48 if options.quick else None).to(device),
    shake().to(device),
)

margin = len(kernel) // 2
truth = scene[..., margin:-margin, margin:-margin]
noisy = truth + 0.1 * torch.randn_like(truth)
shaken = Blur(kernel, "valid")(scene) + 0.01 * torch.randn_like(truth)

panels = {}
for before, after, model, inputs in (
    ("noisy", "denoised", Denoise(), (noisy,)),
    ("shaken", "deblurred", Deconvolve(), (shaken, kernel)),
):
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = model(*inputs)
        quality = psnr(result, truth)
        seconds.append(time.perf_counter() - start)
    print(
        f"{after}: {psnr(inputs[0], truth):.1f} dB to {quality:.1f} dB on the {device}; "
        f"the first call took {seconds[0]:.2f} s, the second {seconds[1]:.2f} s"
    )
    panels[f"{before}, {psnr(inputs[0], truth):.1f} dB"] = inputs[0]
    panels[f"{after}, {quality:.1f} dB"] = result
save_figure(options.out / "demo.jpg", panels)
