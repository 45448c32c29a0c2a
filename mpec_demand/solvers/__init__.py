"""Step 5: back ends that hand a program to IPOPT."""
