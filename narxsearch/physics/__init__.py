"""Fits a user's physical equations to a log. `model/physical/` defines them."""
