"""Step 1: the model file, read into a checked `Model`, and its formulas."""
