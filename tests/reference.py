"""Explicit matrices and cvxpy statements that share no code with the library."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
import skimage.data
import torch

# A machine that runs only the GPU's tests need not have it.
with suppress(ModuleNotFoundError):
    import cvxpy as cp


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def camera(size=96):
    """A 96² detail of the cameraman, or its centre."""
    first = (96 - size) // 2
    image = skimage.data.camera()[::2, ::2][40:136, 70:166] / 255
    return torch.tensor(image[first : first + size, first : first + size])[None, None]


def whole_camera(step=2):
    return torch.tensor(skimage.data.camera()[None, None, ::step, ::step] / 255).float()


def gaussian(size, sigma):
    line = torch.exp(-((torch.arange(size).double() - size // 2) ** 2) / (2 * sigma**2))
    return torch.outer(line, line) / line.sum() ** 2


def flat(x):
    return x.detach().flatten().numpy()


def partials(*shape, spacing=None, boundary="neumann"):
    """Forward differences on a flattened array, x first."""
    found = []
    for axis, n in enumerate(shape):
        d = (sp.eye(n, k=1) - sp.eye(n)).tolil()
        if boundary != "zero":
            d[-1, -1 if boundary == "neumann" else 0] += 1
        before, after = int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))
        step = spacing[axis] if spacing else 1
        found.append(sp.kron(sp.kron(sp.eye(before), d / step), sp.eye(after)).tocsr())
    return found[::-1]


def valid_blur(kernel, height, width):
    rows, columns = kernel.shape
    return sum(
        float(kernel[i, j])
        * sp.kron(
            sp.eye(height - rows + 1, height, rows - 1 - i),
            sp.eye(width - columns + 1, width, columns - 1 - j),
        )
        for i in range(rows)
        for j in range(columns)
    ).tocsr()


def norms(*components):
    return cp.norm(cp.vstack(components), axis=0)


def tv(x, *shape, spacing=None):
    return cp.sum(norms(*(d @ x for d in partials(*shape, spacing=spacing))))


def tgv(x, size, first, second):
    (dx, dy), a, b = partials(size, size), cp.Variable(size**2), cp.Variable(size**2)
    shear = (dy @ a + dx @ b) / np.sqrt(2)
    return cp.sum(first * norms(dx @ x - a, dy @ x - b) + second * norms(dx @ a, dy @ b, shear))


def optimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert problem.status == "optimal"
    return problem.value


def assert_solved(solution, best, tolerance=1e-4):
    energy = solution.energy.item()
    assert solution.converged.all()
    assert abs(energy - best) <= tolerance * abs(best)
    # Clarabel's optimum is itself only this exact.
    assert solution.gap.item() >= energy - best - 1e-7 * abs(best)


def psnr(x, truth):
    return -10 * torch.log10((x - truth).square().mean()).item()
