"""Denoises a photograph, and deblurs one with its kernel and without it."""

import time

import torch
from common import parser, photograph, psnr, save_figure, shake

from torchpd.models import BlindDeconvolve, Deconvolve, Denoise
from torchpd.operators import Blur

options = parser(__doc__).parse_args()
torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
scene, kernel = (
    photograph("astronaut", 64 if options.quick else 400).to(device),
    shake().to(device),
)

margin = len(kernel) // 2
truth = scene[..., margin:-margin, margin:-margin]
noisy = truth + 0.1 * torch.randn_like(truth)
shaken = Blur(kernel, "valid")(scene) + 0.01 * torch.randn_like(truth)


def shown(name: str, model: torch.nn.Module, *inputs: torch.Tensor, scored: bool = True) -> dict:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = model(*inputs).cpu()
        seconds.append(f"{time.perf_counter() - start:.2f} s")
    title = f"{name}, {psnr(result, truth.cpu()):.1f} dB" if scored else name
    print(f"{title}; on the {device}, the first call took {', the second '.join(seconds)}")
    return {title: result}


panels = {
    f"noisy, {psnr(noisy, truth):.1f} dB": noisy,
    **shown("Denoise, TV", Denoise(), noisy),
    **shown("Denoise, learned", Denoise(regularizer="learned"), noisy),
    f"shaken, {psnr(shaken, truth):.1f} dB": shaken,
    **shown("Deconvolve, learned", Deconvolve(regularizer="learned"), shaken, kernel),
    # Its answer lies a little beside the truth, which a plain score would count against it.
    **shown("BlindDeconvolve, without the kernel", BlindDeconvolve(), shaken, scored=False),
}
save_figure(options.out / "demo.jpg", panels, columns=3)
