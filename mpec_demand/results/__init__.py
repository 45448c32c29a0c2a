"""Step 7: the result, its summary and its files."""
