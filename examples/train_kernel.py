"""Recovers a blur kernel from sharp and blurred pairs, by implicit gradients of a deconvolution."""

import torch
import training
from common import psnr, save_figure, shake
from torch import Tensor, nn

from torchpd import PrimalDualSolver
from torchpd.models import Deconvolve
from torchpd.operators import Blur

SIZE = 7


class Deblur(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        offsets = (torch.arange(SIZE) - SIZE // 2) ** 2
        self.logits = nn.Parameter(-(offsets[:, None] + offsets) / 4)
        solver = PrimalDualSolver(tol=1e-3, gradient="implicit")
        self.deconvolve = Deconvolve(2e-3, regularizer="huber", solver=solver)

    def kernel(self) -> Tensor:
        return self.logits.flatten().softmax(0).reshape(SIZE, SIZE)

    def forward(self, blurred: Tensor) -> Tensor:
        return self.deconvolve(blurred, self.kernel())


def pair(scene: Tensor) -> tuple[Tensor, Tensor]:
    blurred, margin = Blur(truth, "valid")(scene), SIZE // 2
    return blurred + 0.01 * torch.randn_like(blurred), scene[..., margin:-margin, margin:-margin]


def loss_of(network: nn.Module) -> Tensor:
    blurred, sharp = pair(crops(4, 24 if options.quick else 40))
    return training.log_error(network(blurred), sharp)


options = training.options(__doc__, steps=150)
crops, model, truth = training.Crops(options), Deblur(), shake(SIZE).to(options.device)
first = model.kernel().detach().to(truth)
losses = training.train("kernel", model, loss_of, options, rate=0.15)

errors = [(kernel - truth).norm() / truth.norm() for kernel in (first, model.kernel())]
print(f"the kernel's error fell from {errors[0]:.0%} to {errors[1]:.0%}")
blurred, sharp = pair(crops.validation)
before, after = (psnr(model.deconvolve(blurred, k), sharp) for k in (first, model.kernel()))
print(f"validation: {before:.2f} dB with the first kernel, {after:.2f} dB with the recovered one")
panels = {"start": first, "recovered": model.kernel(), "truth": truth, "loss": losses}
save_figure(options.out / "kernel.jpg", panels)
