"""Regressors, model classes, reservoirs, compiled simulation, the model and its file."""
