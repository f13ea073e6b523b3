"""SQP and its safeguards."""
