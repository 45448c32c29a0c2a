"""Step 3: a model and its tables, validated and turned into the arrays of a `Problem`."""
