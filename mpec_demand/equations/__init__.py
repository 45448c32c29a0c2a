"""The economic model, stated once, as components over any `Algebra`. `program.state_program` joins them.

J products are rows and I consumers are columns, and `theta` is the column of all parameters. A J × 1 column repeats
across consumers by itself, and `op.down` repeats a 1 × I row down the products.
"""
