"""What the data say of themselves: their levels, noise and clipping, and the weights that follow."""
