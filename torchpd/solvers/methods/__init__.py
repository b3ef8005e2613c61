"""The iterations, each a pure step on a split problem. They do not choose their step sizes."""
