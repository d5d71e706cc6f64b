"""Check and evaluate users' numbers and functions, and word the refusals."""
