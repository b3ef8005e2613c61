"""What the data say of themselves: levels, noise and clipping, and the weights that follow."""
