"""A model and its tables, validated and turned into the arrays of a `Problem`."""
