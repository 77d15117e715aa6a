"""What people call each kind of column, the likeliest name first. These only ever guide a guess."""

import re

from trainer.data.formats.part import fold

_NOT_UNITS = r"(?!.*\b(price|cost|value|revenue|usd|eur|gbp|id|date|tax|latent|of measure)\b)"
_NAMES = {
    "units": (
        _NOT_UNITS + r".*\b(units|quantity|qty|menge|absatz|stück|quantité|cantidad|unidades)\b",
        _NOT_UNITS + r".*\b(sold|volume|vol|demand|move|pounds|kg|pieces|cases|orders|cnt|count)\b",
        _NOT_UNITS + r".*\b(sales?|ventes|ventas|target)|y$\b",
    ),
    "regular_price": (r".*\b(base|regular|list|normal|full|original) price",),
    "log_price": (r"(log|ln|l) ?(price|p)$",),
    "price": (
        r"(unit |sell |selling |sale |shelf |net |average |avg )?(prices?|preis|prix|precio)\b",
        r"(?!.*\b(comp\w*|rival|base|regular|list|log|ln|cost|total)\b).*(price|preis|prix|precio|\basp\b)",
    ),
    "revenue": (r".*\b(revenue|turnover|umsatz|spend|dollars|sales value|sales amount|line total|total price)\b",),
    "time": (
        r".*\b(date|datum|fecha|dt|ds|timestamp|datetime)\b",
        r"(?!.*\bday of\b).*\b(time|period|week|wk|kw|woche|month|monat|day|quarter|t|year)\b",
    ),
    "series": (
        r".*\b(sku|upc|ean|gtin|product|item|article|artikel|produkt|stock code|material|asin|unique id)\b(?!.*\b"
        r"(name|desc\w*|group|category|type|class|family)\b)",
        r".*\b(store|shop|outlet|site|location|filiale|branch|warehouse|region|channel|market)\b(?!.*\btype\b)",
        r".*\b(id|code|name|brand|type)\b",
    ),
    "hierarchy": (
        r".*\b(cat|category|kategorie|dept|department|family|group|class|segment|brand|type|product|item|sku|upc|article)\b",
    ),
    "covariates": (r".*\b(promo\w*|deal|feat|feature|display|holiday|event|snap|activity|coupon|aktion|discount)\b",),
    "measure": (r".*\b(measures?|metric|variable|kpi|key figure|kennzahl|fact|values|indicator)\b",),
    "availability": (r"(availability|open)$",),
    "stockout": (r"(stock ?out|out of stock|oos|sold out)$",),
    "customer": (r"(customer|household|user)\b",),
    "bought": (r"(bought|purchased|accepted|converted|chosen)$",),
}


def likeness(name: str, role: str) -> int:
    """0 if the name does not suggest the role, and more the more it does."""
    words, patterns = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[.\-()]", " ", name)), _NAMES[role]
    return next((len(patterns) - at for at, pattern in enumerate(patterns) if re.match(pattern, words)), 0)
