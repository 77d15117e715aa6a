"""The guide and the steps that fit it. Pure functions: no I/O, logging or config objects."""
