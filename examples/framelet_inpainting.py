"""Framelet inpainting by accelerated forward-backward: least squares and Huber, a line apart."""

import torch
from common import parser, photograph, psnr, save_figure

from torchpd import ForwardBackwardSolver, Variable
from torchpd.operators import Framelet
from torchpd.terms import Equal, Huber, SquaredL2

options = parser(__doc__).parse_args()
torch.manual_seed(0)
truth = photograph("camera", 32 if options.quick else 256)
known = torch.rand_like(truth) < 0.3
f = truth * known

u, W = Variable("u"), Framelet("linear", lowpass=False)
energies = {
    "least squares": SquaredL2(W @ u) + Equal(u, f, known),
    "Huber": Huber(W @ u, delta=0.01) + Equal(u, f, known),
}

panels = {"30% known": f}
for name, energy in energies.items():
    solution = ForwardBackwardSolver().solve(energy, f)
    panels[f"{name}, {psnr(solution.x, truth):.1f} dB"] = solution.x
    print(f"{name}: {psnr(solution.x, truth):.2f} dB in {solution.iterations.item()} iterations")
save_figure(options.out / "framelet_inpainting.jpg", panels)
