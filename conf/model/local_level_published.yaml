# The local level model as published.
name: local_level
likelihood: poisson
negative_elasticity: true
level_every: 7
shocks: false
outliers: false
