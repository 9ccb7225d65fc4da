"""Solvers for constrained MDPs: the product MDP, and linear systems."""
