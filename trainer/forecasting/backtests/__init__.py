"""Scoring forecasts on held-out periods."""
