"""Evaluate, integrate, label and draw a `Solution`."""
