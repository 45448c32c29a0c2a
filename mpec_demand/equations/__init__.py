"""The economic model, stated once. CasADi differentiates these equations for the full form."""
