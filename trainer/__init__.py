"""Hierarchical Bayesian price elasticities and demand forecasts."""
