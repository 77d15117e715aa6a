"""The same rows under two plans: the difference between them, and what past promotions were worth."""
