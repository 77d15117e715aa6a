"""A Kalman filter over a run's stored posterior, one period at a time, with the spreads and scales held."""
