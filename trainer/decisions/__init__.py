"""Prices and orders from a posterior."""
