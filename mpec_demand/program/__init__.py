"""Step 4: the nonlinear program, in its full and condensed forms."""
