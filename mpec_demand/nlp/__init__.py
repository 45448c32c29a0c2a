"""The full, condensed and nested forms of the program, and the three routes to IPOPT."""
