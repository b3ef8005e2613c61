"""When a sample is solved, or cannot be. `verdict.py` is the place to start reading."""
