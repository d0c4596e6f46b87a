"""Moving a stored model to a new log, in place of a fresh tournament."""
