"""Tomography from forty noisy views with TV, beside filtered back-projection at its best."""

import scanners
from common import parser, psnr, save_figure

from torchpd import PrimalDualSolver, Variable
from torchpd.operators import Radon
from torchpd.terms import TV, NonNegative, SquaredL2

options = parser(__doc__).parse_args()
size = 32 if options.quick else 256
truth, (sinogram, angles) = scanners.phantom(size), scanners.tomography(size, views=40)

u = Variable("u")
energy = SquaredL2(Radon(angles) @ u - sinogram) + TV(u, size**2 / 10_000) + NonNegative(u)
solution = PrimalDualSolver().solve(energy)

windows = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
classical = [scanners.filtered_back_projection(sinogram, angles, size, name) for name in windows]
images = {
    "filtered back-projection": max(classical, key=lambda x: psnr(x, truth)),
    "Radon and TV": solution.x,
}
panels = {f"{name}, {psnr(x, truth):.1f} dB": x for name, x in images.items()}
print(*panels, f"{solution.iterations.item()} iterations", sep="\n")
save_figure(options.out / "ct.jpg", {"phantom": truth, **panels})
