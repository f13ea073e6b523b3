"""Limits, for the solvers in a basis and on the whole mesh alike."""
