"""The torch functions that fuse, each stated in primitives.

An entry takes the function's arguments, with nodes in place of tensors. It raises `Unknown`, or
a `TypeError` for arguments that it does not have, to leave the call to torch.
"""

# Importing them fills the tables.
from torchpd.fusion.vocabulary import arithmetic, creation, reductions, shapes  # noqa: F401
from torchpd.fusion.vocabulary.entries import IN_PLACE, VOCABULARY

__all__ = ["IN_PLACE", "VOCABULARY"]
