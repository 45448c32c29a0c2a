"""The market equations and their derivatives in NumPy: for any components, and tuned for some."""
