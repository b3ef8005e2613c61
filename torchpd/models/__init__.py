"""Ready-made modules, each an energy with its solver and an automatic weight."""

from torchpd.models.blind import BlindDeconvolve
from torchpd.models.bursts import MultiFrameSuperResolve
from torchpd.models.deconvolution import Deconvolve
from torchpd.models.denoising import Denoise
from torchpd.models.filters import edge_weights
from torchpd.models.flow import OpticalFlow
from torchpd.models.inpainting import Inpaint
from torchpd.models.learned import FilterBank, LearnedPrimalDual
from torchpd.models.noise import estimate_noise
from torchpd.models.optics import microscope_psf
from torchpd.models.prior import LearnedPrior
from torchpd.models.regularizer import LearnedRegularizer
from torchpd.models.segmentation import Segment, costs_from_means, costs_from_scribbles
from torchpd.models.stereo import Stereo
from torchpd.models.superresolution import SuperResolve
from torchpd.models.tv_layer import TVLayer

__all__ = [
    "BlindDeconvolve",
    "Deconvolve",
    "Denoise",
    "FilterBank",
    "Inpaint",
    "LearnedPrimalDual",
    "LearnedPrior",
    "LearnedRegularizer",
    "MultiFrameSuperResolve",
    "OpticalFlow",
    "Segment",
    "Stereo",
    "SuperResolve",
    "TVLayer",
    "costs_from_means",
    "costs_from_scribbles",
    "edge_weights",
    "estimate_noise",
    "microscope_psf",
]
