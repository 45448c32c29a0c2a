"""Synthetic data sets with known parameters, each with its model."""
