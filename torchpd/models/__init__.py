"""Ready-made modules, each an energy with its solver and an automatic weight."""

from torchpd.models.blind_deconvolve import BlindDeconvolve
from torchpd.models.bursts import MultiFrameSuperResolve
from torchpd.models.deconvolve import Deconvolve
from torchpd.models.denoise import Denoise
from torchpd.models.estimation.noise import estimate_noise
from torchpd.models.flow import OpticalFlow
from torchpd.models.images.filters import edge_weights
from torchpd.models.inpaint import Inpaint
from torchpd.models.kernels.measured import clean_psf
from torchpd.models.kernels.optics import microscope_psf
from torchpd.models.kernels.shapes import disc_kernel, gaussian_kernel, streak_kernel
from torchpd.models.learned.enlarger import LearnedEnlarger
from torchpd.models.learned.filter_bank import FilterBank
from torchpd.models.learned.primal_dual import LearnedPrimalDual
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.learned.regularizer import LearnedRegularizer
from torchpd.models.learned.tv_layer import TVLayer
from torchpd.models.segment import Segment, costs_from_means, costs_from_scribbles
from torchpd.models.stereo import Stereo
from torchpd.models.superresolve import SuperResolve

__all__ = [
    "BlindDeconvolve",
    "Deconvolve",
    "Denoise",
    "FilterBank",
    "Inpaint",
    "LearnedEnlarger",
    "LearnedPrimalDual",
    "LearnedPrior",
    "LearnedRegularizer",
    "MultiFrameSuperResolve",
    "OpticalFlow",
    "Segment",
    "Stereo",
    "SuperResolve",
    "TVLayer",
    "clean_psf",
    "costs_from_means",
    "costs_from_scribbles",
    "disc_kernel",
    "edge_weights",
    "estimate_noise",
    "gaussian_kernel",
    "microscope_psf",
    "streak_kernel",
]
