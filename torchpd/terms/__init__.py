"""Convex functions of an affine expression, and `Energy`, their sum."""

from torchpd.terms.base import Energy, Term
from torchpd.terms.brightness import BrightnessConstancy
from torchpd.terms.constraints import Ball, Box, Equal, NonNegative, SecondOrderCone, Simplex
from torchpd.terms.entropy import Entropy
from torchpd.terms.norms import L1, L2, L21, Huber, LInf
from torchpd.terms.nuclear import Nuclear
from torchpd.terms.pointwise import KL, Exp, NegLog, Power
from torchpd.terms.polynomials import Linear, Quadratic, SquaredL2
from torchpd.terms.prior import Prior
from torchpd.terms.roughness import Roughness
from torchpd.terms.smooth import Smooth
from torchpd.terms.variation import TGV, TV

__all__ = [
    "KL",
    "L1",
    "L2",
    "L21",
    "TGV",
    "TV",
    "Ball",
    "Box",
    "BrightnessConstancy",
    "Energy",
    "Entropy",
    "Equal",
    "Exp",
    "Huber",
    "LInf",
    "Linear",
    "NegLog",
    "NonNegative",
    "Nuclear",
    "Power",
    "Prior",
    "Quadratic",
    "Roughness",
    "SecondOrderCone",
    "Simplex",
    "Smooth",
    "SquaredL2",
    "Term",
]
