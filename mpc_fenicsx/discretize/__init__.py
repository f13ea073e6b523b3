"""The problem's forms as matrices, and as the optimality system on one time grid."""
