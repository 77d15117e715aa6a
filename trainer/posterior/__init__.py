"""A finished run: tables, draws, forecasts and backtests."""
