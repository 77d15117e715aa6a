"""Markets: what a move of all their prices sells, and how much of a series' gain comes from its rivals."""
