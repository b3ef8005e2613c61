"""The files that the `torchpd` command reads and writes. Not part of the public API."""
