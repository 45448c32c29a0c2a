"""What an estimated model implies: equilibria, substitution, welfare and counterfactuals."""
