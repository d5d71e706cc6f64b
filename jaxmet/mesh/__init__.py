"""Look at a problem's functions once, and say where nodes are needed and what they miss."""
