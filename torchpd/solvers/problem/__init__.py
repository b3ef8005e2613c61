"""What is the problem? Its shapes, where it lives, and which terms are dualised."""
