"""Distributed arrays, operators and PETSc solvers. Nothing here knows of a control problem."""
