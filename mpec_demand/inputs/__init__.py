"""Model, scenario and data files, read and checked."""
