"""Planting known elasticities in real sales, to see whether a fit finds them."""
