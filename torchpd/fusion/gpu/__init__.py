"""Kernels for GPUs, through Triton."""
