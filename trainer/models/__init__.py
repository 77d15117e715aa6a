"""Terms, likelihoods, priors and the models declared from them."""
