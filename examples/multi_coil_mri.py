"""MRI from eight coils and a quarter of k-space with sparse wavelets, beside zero filling."""

import scanners
from common import parser, psnr, save_figure

from torchpd import ForwardBackwardSolver, Variable
from torchpd.operators import Fourier, Wavelet
from torchpd.terms import L1, SquaredL2

options = parser(__doc__).parse_args()
size = 32 if options.quick else 256
truth, (samples, maps, mask) = scanners.phantom(size), scanners.resonance(size)
start = scanners.zero_filling(samples, maps)

u = Variable("u")
energy = SquaredL2(mask * (Fourier() @ (maps * u)) - samples) + L1(Wavelet("db2", 4) @ u, 3e-3)
solution = ForwardBackwardSolver().solve(energy, start)

images = {"zero filling": start.abs(), "coil maps and wavelets": solution.x.abs()}
panels = {f"{name}, {psnr(x, truth):.1f} dB": x for name, x in images.items()}
print(*panels, f"{solution.iterations.item()} iterations", sep="\n")
save_figure(options.out / "mri.jpg", {"phantom": truth, **panels})
