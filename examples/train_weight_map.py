"""A CNN predicts TV's weight for each pixel, trained end to end through the solver."""

import torch
import training
from common import psnr, save_figure
from torch import Tensor, nn

from torchpd import PrimalDualSolver, Variable
from torchpd.models import Denoise
from torchpd.operators import Gradient
from torchpd.terms import TV, SquaredL2

SIGMA = 25 / 255


class AdaptiveTV(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cnn = training.small_cnn(3, 1)
        self.solver = PrimalDualSolver(max_iter=20, tol=None)

    def weights(self, f: Tensor) -> Tensor:
        # Edges are far easier to learn from a light denoising than from the noise itself.
        rough = Denoise(SIGMA / 2, solver=self.solver)(f)
        slopes = Gradient()(rough)[:, 0]
        features = torch.cat([f - rough, 3 * slopes.abs()], 1) / SIGMA
        return SIGMA * nn.functional.softplus(self.cnn(features))

    def forward(self, f: Tensor) -> Tensor:
        u = Variable("u")
        return self.solver(SquaredL2(u - f) + TV(u, self.weights(f)), f)


def loss_of(network: nn.Module) -> Tensor:
    clean = crops(8, 48)
    return training.log_error(network(clean + SIGMA * torch.randn_like(clean)), clean)


options = training.options(__doc__, steps=800)
crops, model = training.Crops(options), AdaptiveTV()
losses = training.train("weight_map", model, loss_of, options, rate=5e-3)

clean = crops.validation
noisy = clean + SIGMA * torch.randn_like(clean)
plain, adaptive = Denoise()(noisy), model(noisy)
print(f"validation: TV {psnr(plain, clean):.2f} dB, adaptive TV {psnr(adaptive, clean):.2f} dB")
panels = {"noisy": noisy, "weights": model.weights(noisy)[0, 0], "denoised": adaptive}
save_figure(options.out / "weight_map.jpg", {**panels, "loss": losses})
