"""Turns the iteration into fused kernels. Nothing here is imported until a solve compiles."""
