"""Convolutions and linear solves with implicit derivatives."""
