"""Forms into matrices, data into samples, and both into space-time systems."""
