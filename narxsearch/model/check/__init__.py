"""Checking a model against a new log: whether it still holds, and what has changed."""
