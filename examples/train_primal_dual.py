"""The learned primal-dual network of Adler and Öktem deblurs."""

import torch
import training
from common import psnr, save_figure, shake
from torch import Tensor, nn

from torchpd.models import Deconvolve, LearnedPrimalDual
from torchpd.operators import Blur


def blurred(clean: Tensor) -> Tensor:
    return blur(clean) + 0.01 * torch.randn_like(clean)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(4, 48)
    return training.log_error(network(blurred(clean)), clean)


options = training.options(__doc__, steps=4000)
crops, blur = training.Crops(options), Blur(shake(9).to(options.device))
model = LearnedPrimalDual(blur, iterations=6, memory=3, features=16)
losses = training.train("primal_dual", model, loss_of, options, rate=2e-3)

clean = crops.validation
f = blurred(clean)
results = {"blurred": f, "TV": Deconvolve(boundary="reflect")(f, blur.kernel), "learned": model(f)}
print("validation:", ", ".join(f"{name} {psnr(x, clean):.2f} dB" for name, x in results.items()))
save_figure(options.out / "primal_dual.jpg", {**results, "loss": losses})
