# The elasticity model with the published likelihood and fixed priors.
name: elasticity
likelihood: poisson
elasticity_spreads: [1, 2]
baseline_sd: 3
period_effect_sd: 3
correlated: false
level: false
shocks: false
outliers: false
