"""Step 6: starting values, GMM steps, the convergence verdict and standard errors."""
