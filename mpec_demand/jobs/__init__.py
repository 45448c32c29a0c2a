"""Whole jobs: estimating, comparing, exporting, simulating, batches and the command."""
