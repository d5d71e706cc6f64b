"""Run one pipeline for all questions: choose a method, sample, solve, estimate and refine."""
