"""Energies whose minimiser can be computed outright, with its gradient."""
