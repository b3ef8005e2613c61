"""Images as users hold them, and the filters, tiles and tone curves that models apply to them."""
