"""The report's figures. `trainer.reporting.plots` is their public face."""
