"""Estimating a model's state from measurements. docs/method.md has the equations."""
