"""What the solvers share: settings, solutions, the residual, and cached spatial solvers."""
