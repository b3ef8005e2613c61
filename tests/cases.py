"""One table of operators and one of terms. Contract, gradient and device tests run over both.

A builder gets `t`, which makes a tensor of a shape with values in (0, 1).
"""

import warnings
from functools import partial

import numpy as np
import pywt
import scipy.ndimage as ndi
import scipy.signal
import torch
import torch.nn.functional as F
from reference import partials

from torchpd import Variable, cat
from torchpd import operators as op
from torchpd import terms as tm

u = Variable("u")
IMAGE, FIELD, VOLUME = (2, 2, 4, 6), (2, 2, 2, 4, 5), (1, 1, 3, 4, 5)


class Cumulative(op.Operator):
    """A user's operator: only `forward`, and it changes the shape."""

    def forward(self, x):
        return x.cumsum(-1)[..., 1:]


def by_matrix(rows):
    """The reference of a stencil operator, from its block matrix in the partial derivatives."""

    def reference(A, x):
        shape = x.shape[-A.ndim :]
        d = [m.toarray() for m in partials(*shape, spacing=A.spacing, boundary=A.boundary)]
        matrix = np.block(rows(*d))
        return x.reshape(-1, matrix.shape[1]) @ matrix.T

    return reference


def planes(function):
    return lambda A, x: np.array([[function(A, plane) for plane in sample] for sample in x])


def scipy_blur(A, x):
    modes = {
        "reflect": "reflect",
        "circular": "wrap",
        "zero": "constant",
        "replicate": "nearest",
        "mirror": "mirror",
    }
    kernels = np.broadcast_to(A.kernel.numpy(), x.shape[:2] + A.kernel.shape[-A.ndim :])
    pairs = [(x[index], kernels[index]) for index in np.ndindex(x.shape[:2])]
    if A.boundary == "valid":
        return np.array([scipy.signal.convolve(plane, k, "valid") for plane, k in pairs])
    return np.array([ndi.convolve(plane, k, mode=modes[A.boundary]) for plane, k in pairs])


def scipy_warp(A, x):
    grids = np.indices(x.shape[2:]) + A.flow.numpy()[:, ::-1]
    return np.array(
        [
            [ndi.map_coordinates(plane, grid, order=1, mode="nearest") for plane in sample]
            for sample, grid in zip(x, grids, strict=True)
        ]
    )


def scipy_framelet(A, x):
    taps = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
    return [ndi.correlate(x, np.outer(a, b), mode="reflect") for a in taps for b in taps]


def scipy_bank(A, x):
    mode = {"zero": "constant", "reflect": "reflect"}[A.boundary]
    origin = [size % 2 - 1 for size in A.weight.shape[2:]]

    def respond(sample, filters):
        pairs = zip(sample, filters, strict=True)
        return sum(ndi.correlate(plane, k, mode=mode, origin=origin) for plane, k in pairs)

    return np.array([[respond(sample, filters) for filters in A.weight.numpy()] for sample in x])


def by_pywavelets(A, x):
    axes = tuple(range(-A.ndim, 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")
        bands = pywt.wavedecn(x, A.name, "periodization", A.levels, axes)
    return pywt.coeffs_to_array(bands, axes=axes)[0]


def by_joseph(A, plane):
    """Each ray, interpolated by SciPy where it crosses the rows, or else the columns."""
    count = int(np.ceil(S * max(plane.shape)))
    rays, found = np.arange(count)[:, None] - count // 2, []
    for angle in np.deg2rad(A.angles.numpy()):
        image, across, down = plane, np.cos(angle), -np.sin(angle)
        if abs(down) > abs(across):
            image, across, down = plane.T, down, across
        rows = np.arange(len(image)) + 0 * rays
        columns = (rays - down * (rows - len(image) // 2)) / across + image.shape[1] // 2
        samples = ndi.map_coordinates(image, [rows, columns], order=1, mode="grid-constant")
        found.append(samples.sum(1) / abs(across))
    return np.transpose(found)


def by_shares(A, plane):
    """The sum of whole-image convolutions of each PSF's share of the extended image."""
    kernels = A.kernels.numpy()
    widths = [((k - 1) // 2, k // 2) for k in kernels.shape[2:]]
    modes = {
        "reflect": "symmetric",
        "circular": "wrap",
        "zero": "constant",
        "replicate": "edge",
        "mirror": "reflect",
    }
    x = plane if A.boundary == "valid" else np.pad(plane, widths, modes[A.boundary])
    shares = []
    for size, (before, after), count in zip(x.shape, widths, kernels.shape, strict=False):
        centres = (np.arange(count) + 0.5) * (size - before - after) / count - 0.5 + before
        shares.append([np.interp(np.arange(size), centres, one) for one in np.eye(count)])
    return sum(
        scipy.signal.convolve(np.outer(shares[0][i], shares[1][j]) * x, kernels[i, j], "valid")
        for i, j in np.ndindex(kernels.shape[:2])
    )


def sparse(t):
    values = t(5) - 0.5
    indices = torch.tensor([[0, 0, 2, 2, 4], [1, 7, 3, 3, 47]], device=values.device)
    return torch.sparse_coo_tensor(indices, values, (5, 48), check_invariants=True)


def dense_product(A, x):
    return x.reshape(len(x), -1) @ A.matrix.to_dense().numpy().T


def linear_part(expression):
    return expression.operators({})["u"]


def block(t):
    return cat([2 * u, u[:, 1:]]).operators({"u": t(*IMAGE)})["u"]


GRADIENT = by_matrix(lambda *d: [[m] for m in d])
S = np.sqrt(2)

# name: (builder, input shape, reference or None)
OPERATORS = {
    **{
        f"gradient {boundary} {method}": (
            lambda t, b=boundary, m=method: op.Gradient(boundary=b, method=m),
            IMAGE,
            GRADIENT,
        )
        for boundary in ("neumann", "circular", "zero")
        for method in ("shift", "conv")
    },
    "gradient 1-D": (lambda t: op.Gradient(1, 0.5), (2, 1, 7), GRADIENT),
    "gradient 3-D": (lambda t: op.Gradient(3, (2.0, 1.0, 0.5)), VOLUME, GRADIENT),
    "gradient 3-D conv": (lambda t: op.Gradient(3, (2, 1, 3), method="conv"), VOLUME, GRADIENT),
    "gradient 1xN": (lambda t: op.Gradient(), (1, 1, 1, 6), GRADIENT),
    "divergence": (lambda t: op.Divergence(), FIELD, by_matrix(lambda x, y: [[-x.T, -y.T]])),
    "curl": (lambda t: op.Curl(spacing=(2, 1)), IMAGE, by_matrix(lambda x, y: [[-y, x]])),
    "curl 3-D": (
        lambda t: op.Curl(3),
        (1, 3, 2, 3, 3),
        by_matrix(lambda x, y, z: [[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]]),
    ),
    "laplacian": (
        lambda t: op.Laplacian(),
        IMAGE,
        planes(lambda A, x: ndi.laplace(x, mode="nearest")),
    ),
    "hessian": (
        lambda t: op.Hessian(),
        IMAGE,
        by_matrix(lambda x, y: [[-x.T @ x], [-y.T @ y], [S * x @ y]]),
    ),
    "symmetric gradient": (
        lambda t: op.SymmetricGradient(spacing=(1, 2)),
        FIELD,
        by_matrix(lambda x, y: [[x, 0 * x], [0 * y, y], [y / S, x / S]]),
    ),
    **{
        f"blur {boundary} {method}": (
            lambda t, b=boundary, m=method: op.Blur(t(2, 3) - 0.3, b, method=m),
            IMAGE,
            scipy_blur,
        )
        for boundary in ("reflect", "circular", "zero", "replicate", "valid", "mirror")
        for method in ("direct", "fft")
    },
    "blur per sample": (lambda t: op.Blur(t(2, 1, 3, 3)), IMAGE, scipy_blur),
    "blur per channel": (lambda t: op.Blur(t(1, 2, 3, 2), method="fft"), IMAGE, scipy_blur),
    "blur 3-D": (lambda t: op.Blur(t(3, 3, 3), ndim=3), VOLUME, scipy_blur),
    "convolution": (lambda t: op.Convolution(t(3, 2, 3, 3) - 0.5), IMAGE, scipy_bank),
    "convolution even": (lambda t: op.Convolution(t(1, 2, 2, 3), "reflect"), IMAGE, scipy_bank),
    "convolution 1-D": (lambda t: op.Convolution(t(2, 1, 4) - 0.5), (2, 1, 7), scipy_bank),
    "average": (
        lambda t: op.Downsample(2),
        IMAGE,
        lambda A, x: x.reshape(2, 2, 2, 2, 3, 2).mean((3, 5)),
    ),
    "stride": (lambda t: op.Downsample(2, "stride"), IMAGE, lambda A, x: x[..., ::2, ::2]),
    "bicubic": (
        lambda t: op.Downsample(3, "bicubic"),
        (1, 1, 6, 21),
        lambda A, x: F.interpolate(torch.tensor(x), (2, 7), mode="bicubic", antialias=True),
    ),
    "warp": (lambda t: op.Warp(5 * t(2, 2, 4, 6) - 2.5), IMAGE, scipy_warp),
    # Its forward is grid_sample, to which check_operator holds the plan.
    "warp bicubic": (lambda t: op.Warp(7 * t(1, 2, 4, 6) - 3, "bicubic"), IMAGE, None),
    "dense matrix": (lambda t: op.Matrix(t(5, 48) - 0.5), IMAGE, dense_product),
    "sparse matrix": (lambda t: op.Matrix(sparse(t)), IMAGE, dense_product),
    "framelet": (lambda t: op.Framelet(), IMAGE, planes(scipy_framelet)),
    "framelet cubic": (lambda t: op.Framelet("cubic", 2, lowpass=False), (1, 1, 4, 5), None),
    "fourier": (lambda t: op.Fourier(), IMAGE, lambda A, x: np.fft.fft2(x, norm="ortho")),
    "radon": (lambda t: op.Radon(360 * t(3)), IMAGE, planes(by_joseph)),
    "wavelet": (lambda t: op.Wavelet("db3", 2), (2, 2, 4, 8), by_pywavelets),
    "varying blur": (lambda t: op.VaryingBlur(t(2, 2, 2, 3) - 0.3), IMAGE, planes(by_shares)),
    "reshape": (lambda t: linear_part(u.reshape(-1, 3, -1)), IMAGE, lambda A, x: x),
    "sum over axes": (lambda t: linear_part(u.sum((1, -1))), IMAGE, lambda A, x: x.sum((1, 3))),
    "new axis": (
        lambda t: linear_part(u.unsqueeze(2).expand(-1, -1, 3, -1, -1)),
        IMAGE,
        lambda A, x: np.stack([x] * 3, 2),
    ),
    "identity": (lambda t: op.Identity(), IMAGE, lambda A, x: x),
    "multiply": (lambda t: op.Multiply(t(4, 6) - 0.5), IMAGE, lambda A, x: A.factor.numpy() * x),
    "multiply wider": (
        lambda t: op.Multiply(t(1, 3, 4, 1)),
        (2, 1, 4, 6),
        lambda A, x: A.factor.numpy() * x,
    ),
    "linear map": (
        lambda t: op.LinearMap(lambda x: x.flip(-1) - 2 * x),
        IMAGE,
        lambda A, x: x[..., ::-1] - 2 * x,
    ),
    "linear map with adjoint": (
        lambda t: op.LinearMap(lambda x: x.roll(1, -1), lambda y: y.roll(-1, -1)),
        IMAGE,
        lambda A, x: np.roll(x, 1, -1),
    ),
    "forward only": (lambda t: Cumulative(), IMAGE, lambda A, x: x.cumsum(-1)[..., 1:]),
    "composition": (
        lambda t: op.Downsample(2) @ op.Blur(t(3, 3)) @ op.Warp(3 * t(2, 2, 4, 6) - 1),
        IMAGE,
        None,
    ),
    "masked fourier": (lambda t: op.Multiply(t(4, 6) > 0.5) @ op.Fourier(), IMAGE, None),
    "sum": (
        lambda t: 3 * op.Identity() - op.Laplacian(),
        IMAGE,
        planes(lambda A, x: 3 * x - ndi.laplace(x, mode="nearest")),
    ),
    "slice": (lambda t: linear_part(u[:, 1, ::2]), IMAGE, lambda A, x: x[:, 1, ::2]),
    "repeated index": (
        lambda t: linear_part(u[:, (t(3) < 0).long()]),
        IMAGE,
        lambda A, x: x[:, [0, 0, 0]],
    ),
    "block": (block, IMAGE, lambda A, x: np.concatenate([2 * x, x[:, 1:]], 1)),
}

SMALL = (2, 2, 3, 4)


def gram(m):
    return m @ m.T


def saturated(f, z):
    return (z.tanh() - f.to(z)) ** 2


def frames(t):
    return t(2, 1, 3, 4), t(2, 1, 3, 4)


# name: builder(t, e, w) for an expression e of shape SMALL and a weight w
TERMS = {
    "SquaredL2": lambda t, e, w: tm.SquaredL2(e, w),
    "L1": lambda t, e, w: tm.L1(e, w),
    "L21": lambda t, e, w: tm.L21(e, w, dim=1),
    "L2": lambda t, e, w: tm.L2(e, w),
    "LInf": lambda t, e, w: tm.LInf(e, w),
    "Huber": lambda t, e, w: tm.Huber(e, w, 0.1 + t(2) / 3),
    "Huber along": lambda t, e, w: tm.Huber(e, w, 0.5, dim=1),
    "KL": lambda t, e, w: tm.KL(e, 0.2 + t(*SMALL), w),
    "KL zero counts": lambda t, e, w: tm.KL(e, (t(*SMALL) > 0.5) * 2.0, w),
    "Linear": lambda t, e, w: tm.Linear(e, t(*SMALL) - 0.5, w),
    "Power 1": lambda t, e, w: tm.Power(e, 1, w),
    "Power 1.3": lambda t, e, w: tm.Power(e, 1.3, w),
    "Power 3": lambda t, e, w: tm.Power(e, 3, w),
    "Entropy": lambda t, e, w: tm.Entropy(e, w),
    "Entropy on the simplex": lambda t, e, w: tm.Entropy(e, w) + tm.Simplex(e, dim=2),
    "Smooth": lambda t, e, w: tm.Smooth(e, partial(saturated, t(3, 4)), w),
    "Smooth, with a constant": lambda t, e, w: tm.Smooth(e, F.softplus, w, 0.25, convex=True),
    "Exp": lambda t, e, w: tm.Exp(e, w),
    "NegLog": lambda t, e, w: tm.NegLog(e, w),
    "Quadratic": lambda t, e, w: tm.Quadratic(e, gram(t(24, 30) - 0.5), w),
    "Nuclear": lambda t, e, w: tm.Nuclear(e, w),
    "Box": lambda t, e, w: w * tm.Box(e, 0.3 * t(3, 4), 0.6 + 0.1 * t(1)),
    "NonNegative": lambda t, e, w: w * tm.NonNegative(e - 0.5),
    "Equal": lambda t, e, w: w * tm.Equal(e, t(*SMALL), t(3, 4) > 0.5),
    "Simplex": lambda t, e, w: w * tm.Simplex(e, dim=-1),
    "Ball": lambda t, e, w: w * tm.Ball(e, 1 + t(2)),
    "Ball 1-norm": lambda t, e, w: w * tm.Ball(e, 1 + t(2), p=1),
    "SecondOrderCone": lambda t, e, w: w * tm.SecondOrderCone(e, dim=2),
    "TV": lambda t, e, w: tm.TV(e, w),
    "TV anisotropic": lambda t, e, w: tm.TV(e, w, isotropic=False),
    "TV Huber": lambda t, e, w: tm.TV(e, w, couple_channels=False, delta=0.2),
    "Roughness": lambda t, e, w: tm.Roughness(e, w, spacing=(2, 1)),
    "TGV": lambda t, e, w: tm.TGV(e, w),
    "BrightnessConstancy": lambda t, e, w: tm.BrightnessConstancy(e, *frames(t), w),
    "BrightnessConstancy l2": lambda t, e, w: tm.BrightnessConstancy(
        e, *frames(t), w, around=t(*SMALL) - 0.5, penalty="l2", blend=0.5
    ),
    "Prior": lambda t, e, w: w * tm.Prior(e, lambda z: (z + z.mean(-1, keepdim=True)) / 2),
}
#: Those that run a user's code have no conic form, and cannot be recorded.
FOREIGN = [name for name in TERMS if name.startswith(("Prior", "Smooth"))]
CONVEX = [name for name in TERMS if name not in FOREIGN]
GLOBAL = ("L2", "LInf", "Quadratic", "Ball", "Ball 1-norm", "Smooth", "Smooth, with a constant")
