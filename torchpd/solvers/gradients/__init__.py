"""Implicit gradients. Autograd does the other modes."""
