"""Sizes past which a table is taken to be a mistake, and refused before anything that large is allocated."""

MAX_PERIODS = 50_000
MAX_COVARIATES = 200
MAX_COVARIATE_LEVELS = 500
MAX_HIERARCHY_DEPTH = 12
MAX_MAGNITUDE = 1e15  # of units, prices and covariates
