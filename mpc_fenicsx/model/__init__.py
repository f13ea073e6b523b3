"""What the user states, checked, and the forms derived from it."""
