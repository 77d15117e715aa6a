"""What every host does once an epoch: group means, period effects and hyperparameters."""
