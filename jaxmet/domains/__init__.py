"""Describe shapes, targets, and the values that an answer takes outside."""
