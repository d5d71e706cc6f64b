"""One pipeline for all questions: choose a method, sample, solve, estimate, refine."""
