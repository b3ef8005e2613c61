"""Denoises and deblurs a photograph with the learned regulariser, and with TV at its defaults."""

import time

import torch
from common import parser, photograph, psnr, save_figure, shake

from torchpd.models import Deconvolve, Denoise
from torchpd.operators import Blur

options = parser(__doc__).parse_args()
torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
scene, kernel = (
    photograph("astronaut", 48 if options.quick else 400).to(device),
    shake().to(device),
)

margin = len(kernel) // 2
truth = scene[..., margin:-margin, margin:-margin]
noisy = truth + 0.1 * torch.randn_like(truth)
shaken = Blur(kernel, "valid")(scene) + 0.01 * torch.randn_like(truth)

panels = {}
for before, kind, inputs in (
    ("noisy", Denoise, (noisy,)),
    ("shaken", Deconvolve, (shaken, kernel)),
):
    panels[f"{before}, {psnr(inputs[0], truth):.1f} dB"] = inputs[0]
    for name, model in (("TV", kind()), ("learned", kind(regularizer="learned"))):
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            quality = psnr(result := model(*inputs), truth)
            seconds.append(f"{time.perf_counter() - start:.2f} s")
        times = ", the second ".join(seconds)
        print(f"{before}, {name}: {quality:.1f} dB on the {device}; the first call took {times}")
        panels[f"{kind.__name__}, {name}, {quality:.1f} dB"] = result
save_figure(options.out / "demo.jpg", panels, columns=3)
