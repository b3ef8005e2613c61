"""The search for the blur kernel of a photograph."""
