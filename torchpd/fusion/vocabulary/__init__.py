"""The torch functions that fuse, each stated in primitives.

An entry takes the function's arguments, with nodes in place of tensors. It raises `Unknown`, or
a `TypeError` for arguments that it does not have, to leave the call to torch.
"""

# Importing them fills the tables. The complex entries build on the real ones.
from torchpd.fusion.vocabulary import arithmetic, creation, reductions, shapes  # noqa: F401

# isort: split
from torchpd.fusion.vocabulary import complex_numbers  # noqa: F401
from torchpd.fusion.vocabulary.entries import COMPLEX, IN_PLACE, VOCABULARY

__all__ = ["COMPLEX", "IN_PLACE", "VOCABULARY"]
