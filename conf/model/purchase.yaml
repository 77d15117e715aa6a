# One row an offer: whether a customer bought a product at a price.
name: purchase
