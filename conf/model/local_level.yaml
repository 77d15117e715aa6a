# Daily series with a drifting level and weekday and yearly effects.
name: local_level
