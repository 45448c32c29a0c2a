"""Many jobs from one batch file: planning them, running them, and summarising them."""
