"""Records a pure function of tensors, and runs it as fused kernels. It knows no mathematics.

docs/architecture.md follows a function through these modules.
"""

from torchpd.fusion.banks import Bank
from torchpd.fusion.calls import Correlation, Foreign, Opaque, Product
from torchpd.fusion.devices import has_triton
from torchpd.fusion.engine import Engine
from torchpd.fusion.functions import fused, fused_as, fused_filter, fused_on_gpu, plain
from torchpd.fusion.linear import linear_pair
from torchpd.fusion.lines import Lines, transposed_pair
from torchpd.fusion.resampling import Interpolation, Pooling, gpu_warp, warped
from torchpd.fusion.residual import residual_block
from torchpd.fusion.simplex import long_threshold
from torchpd.fusion.transforms import FourierFilter, Transform

__all__ = [
    "Bank",
    "Correlation",
    "Engine",
    "Foreign",
    "FourierFilter",
    "Interpolation",
    "Lines",
    "Opaque",
    "Pooling",
    "Product",
    "Transform",
    "fused",
    "fused_as",
    "fused_filter",
    "fused_on_gpu",
    "gpu_warp",
    "has_triton",
    "linear_pair",
    "long_threshold",
    "plain",
    "residual_block",
    "transposed_pair",
    "warped",
]
