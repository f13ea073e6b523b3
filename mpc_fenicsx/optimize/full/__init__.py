"""Solvers on the whole mesh."""
