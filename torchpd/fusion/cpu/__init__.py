"""Kernels as machine code for the host, through LLVM."""
