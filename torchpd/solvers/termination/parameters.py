"""The parameters of the termination test. docs/algorithm.md has their table, and
`python benchmarks/ablation.py` counts what goes wrong without the safeguards."""

#: The distance still to go is at least this many times the last displacement.
REMAINING = 7.5
#: An error that falls by this factor from one check to the next may be covering a slower one.
FALLING = 2.5
#: Duals are locked if their gap is below this share of the variables' part of the error.
LOCKED = 1e-3
#: A point creeps if its slope could lower the energy by this share within the point's own size.
CREEPING = 0.25
#: After this many checks without progress, a sample has stalled or drifts.
PATIENCE = 3
#: Rounding may cost this many times what one rounding of every variable costs.
ALLOWANCE = 16
#: In float32 the estimate may be luck, if one such rounding costs this many times `tol`.
COARSE = 8
#: In float64, a badly conditioned iteration stalls at this relative error, not at the epsilon.
FINEST = 1e-12
#: The relative residual of a certificate: the root of float64's epsilon, as in PDLP.
CERTIFIED = 1.5e-8
#: Measuring costs a few iterations, so a sample is left alone for this many per missing digit.
REST = 5
