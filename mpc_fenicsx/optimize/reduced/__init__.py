"""Solvers in a small basis of the state's space."""
