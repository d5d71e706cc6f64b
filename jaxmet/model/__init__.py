"""Noise, systems and domains: descriptions and their checks."""
