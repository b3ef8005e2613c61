"""Recovers a sparse vector from half as many measurements, with each of the three solvers."""

import time

import torch
from common import parser

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, Variable
from torchpd.operators import Matrix
from torchpd.terms import L1, SquaredL2

options = parser(__doc__).parse_args()
torch.manual_seed(0)
x = Variable("x")

print("    m  solver                  energy  iterations  error  seconds")
for m in (30,) if options.quick else (50, 100, 500):
    A = torch.randn(m, 2 * m) / m**0.5
    truth = torch.randn(1, 2 * m) * (torch.rand(1, 2 * m) < 0.05)
    f = truth @ A.T + 0.005 * torch.randn(1, m)
    energy = SquaredL2(Matrix(A) @ x - f) + L1(x, 0.02)
    for solver in (ForwardBackwardSolver(), PrimalDualSolver(), ConicSolver()):
        start = time.perf_counter()
        solution = solver.solve(energy)
        print(
            f"{m:5}  {type(solver).__name__:21} {solution.energy.item():8.5f}  "
            f"{solution.iterations.item():10}  {(solution.x - truth).norm() / truth.norm():5.1%}  "
            f"{time.perf_counter() - start:7.3f}"
        )
