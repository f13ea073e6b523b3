"""Sensors, and the observer that estimates the state from them."""
