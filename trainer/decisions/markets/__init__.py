"""Choosing and scoring the prices of whole markets."""
