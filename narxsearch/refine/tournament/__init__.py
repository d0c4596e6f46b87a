"""Training many candidates under one budget, and ranking them on held-out data."""
