"""Time grids from a-posteriori error estimates: solve, estimate, mark, refine."""
