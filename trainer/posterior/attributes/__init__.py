"""What a series' attributes say of its coefficients, learned from the other series once they are fitted."""
