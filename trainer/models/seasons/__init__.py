"""What comes back every year, or every day: how much a series sells, and whether it is on sale."""
