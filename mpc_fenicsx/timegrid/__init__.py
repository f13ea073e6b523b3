"""Schemes, grids, and functions of time."""
