# Daily sales of many stores, each with its own pooled coefficients.
name: store
