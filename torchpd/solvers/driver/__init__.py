"""The loop, its phases, and the state to go on from."""
