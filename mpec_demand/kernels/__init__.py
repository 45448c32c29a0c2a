"""Tuned NumPy versions of the market equations and their derivatives."""
