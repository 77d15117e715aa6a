"""Price tests: drawing their arms, and reading them out without a demand model."""
