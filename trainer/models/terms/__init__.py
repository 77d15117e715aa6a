"""The building blocks of a linear predictor."""
