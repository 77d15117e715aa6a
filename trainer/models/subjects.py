"""What a model's rows are about: sales in periods, or offers to customers. It settles how results are worded."""

from typing import NamedTuple


class Subject(NamedTuple):
    offers: bool  # its table has a row an offer, not a row a period
    member: str  # what has coefficients of its own
    members: str
    slots: str
    row: str
    total: str  # a member's sum over its rows
    zeros: str
    scale: str  # what a term's effect changes


SALES = Subject(False, "series", "series", "periods", "period", "Total units", "Rows with no sale", "units sold")
OFFERS = Subject(
    True, "product", "products", "customers", "offer", "Bought", "Offers declined", "the odds of a purchase"
)
