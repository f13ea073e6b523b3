"""Results, their files and their figures. Nothing here knows of solvers."""
