"""Files and generators to records; splits; scaling."""
