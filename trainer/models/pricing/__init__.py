"""How prices came to be what they are: rivals' prices, promotions, and what instruments say of the rest."""
