"""Blur kernels: made from a few numbers, measured, or found in the picture."""
