"""Instruments that depend on the parameters, and so are rebuilt between GMM steps."""
