"""The networks that ship with the package, and building blocks for networks of your own."""
