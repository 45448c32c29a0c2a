"""Starting values, instruments that depend on the parameters, GMM steps, the verdict and inference."""
