"""How to differentiate a solve, other than by letting autograd follow it?"""
