# The store model with the published terms and variance law.
name: store
likelihood: negative_binomial_linear
weekday: true
yearly: false
day_of_month: false
level: false
period_effects: false
correlated: false
interactions: []
shocks: false
outliers: false
