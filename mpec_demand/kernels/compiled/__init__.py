"""Loops over products × consumers, compiled by Numba. Reach them through `kernels.compiling`, which caches them."""
