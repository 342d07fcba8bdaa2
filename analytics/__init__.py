"""Static quarks, the effective theory and statistics."""
