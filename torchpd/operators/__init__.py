"""Linear maps, each with its exact adjoint."""

from torchpd.operators.algebra import Identity, Multiply
from torchpd.operators.base import Operator
from torchpd.operators.blur import Blur
from torchpd.operators.convolution import Convolution
from torchpd.operators.differential import (
    Curl,
    Divergence,
    Gradient,
    Hessian,
    Laplacian,
    SymmetricGradient,
)
from torchpd.operators.downsample import Downsample
from torchpd.operators.linear_map import LinearMap
from torchpd.operators.matrix import Matrix
from torchpd.operators.radon import Radon
from torchpd.operators.transforms import Fourier, Framelet
from torchpd.operators.varying_blur import VaryingBlur
from torchpd.operators.warp import Warp
from torchpd.operators.wavelet import Wavelet

__all__ = [
    "Blur",
    "Convolution",
    "Curl",
    "Divergence",
    "Downsample",
    "Fourier",
    "Framelet",
    "Gradient",
    "Hessian",
    "Identity",
    "Laplacian",
    "LinearMap",
    "Matrix",
    "Multiply",
    "Operator",
    "Radon",
    "SymmetricGradient",
    "VaryingBlur",
    "Warp",
    "Wavelet",
]
