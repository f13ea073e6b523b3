"""The open-loop optimum on a given time grid."""
