"""Checks for your own operators and terms. `python -m torchpd.testing` checks an installation."""

from torchpd.testing.contracts import check_operator, check_term

__all__ = ["check_operator", "check_term"]
