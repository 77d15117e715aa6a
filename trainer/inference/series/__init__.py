"""What a device does with one tile of series."""
