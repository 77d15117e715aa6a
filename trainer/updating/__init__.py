"""Moving a finished run on by new periods, without its old rows."""
