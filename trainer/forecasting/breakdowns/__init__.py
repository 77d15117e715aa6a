"""Forecasts added up into totals, and split into drivers."""
