"""Describe the system, and the problem that a question poses."""
