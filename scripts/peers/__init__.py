"""Other ways to estimate elasticities, to benchmark against."""
