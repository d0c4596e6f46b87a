"""Fitting weights: Levenberg–Marquardt, its sensitivities, penalties, certificates and pruning."""
