"""The problem: its shapes, where it lives, and which terms stay in the primal step."""
