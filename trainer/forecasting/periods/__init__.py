"""Period effects beyond the fitted calendar."""
