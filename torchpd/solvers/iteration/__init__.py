"""How does a first-order method run? The call, the loop, and the state to go on from."""
