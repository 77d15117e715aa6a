"""Scenarios with known truth."""
