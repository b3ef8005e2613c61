"""Which iteration? Each method is a pure `step`, with what the loop needs to know of it."""
