"""From a finished run to the distribution of demand in any rows."""
