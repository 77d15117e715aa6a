"""Tables that are not one row for each series and period, made to look so."""
