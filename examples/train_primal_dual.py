"""The learned primal-dual network of Adler and Öktem deblurs.

As theirs starts from filtered back-projection, this one starts from a rough TV solve.
"""

import torch
import training
from common import psnr, save_figure, shake
from torch import Tensor, nn

from torchpd import PrimalDualSolver
from torchpd.models import Deconvolve, LearnedPrimalDual
from torchpd.operators import Blur

# CNNs learn fastest from values around zero that vary by about one.
MIDDLE, GAIN = 0.5, 5


class Deblur(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rough = Deconvolve(5e-4, solver=PrimalDualSolver(40, None), boundary="reflect")
        self.network = LearnedPrimalDual(blur, iterations=3, memory=3, features=16)

    def forward(self, f: Tensor) -> Tensor:
        start = self.rough(f, blur.kernel)
        return self.network(GAIN * (f - MIDDLE), GAIN * (start - MIDDLE)) / GAIN + MIDDLE


def blurred(clean: Tensor) -> Tensor:
    return blur(clean) + 0.01 * torch.randn_like(clean)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(4, 48)
    return training.log_error(network(blurred(clean)), clean)


options = training.options(__doc__, steps=2000)
crops, blur = training.Crops(options), Blur(shake(9).to(options.device))
model = Deblur()
losses = training.train("primal_dual", model, loss_of, options, rate=3e-3)

clean = crops.validation
f = blurred(clean)
results = {"blurred": f, "TV": Deconvolve(boundary="reflect")(f, blur.kernel), "learned": model(f)}
print("validation:", ", ".join(f"{name} {psnr(x, clean):.2f} dB" for name, x in results.items()))
save_figure(options.out / "primal_dual.jpg", {**results, "loss": losses})
