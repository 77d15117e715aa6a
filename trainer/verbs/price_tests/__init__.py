"""The verbs that plan a price test and read it out."""
