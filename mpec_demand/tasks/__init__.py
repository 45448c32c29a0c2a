"""Whole jobs, from a model to a result. The commands and the Python interface both call these."""
