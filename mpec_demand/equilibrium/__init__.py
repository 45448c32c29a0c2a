"""What an estimated model implies: prices, characteristics, substitution, welfare and scenarios."""
