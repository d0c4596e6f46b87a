"""Fitting a network's weights: its loss, sensitivities, penalties, certificates and pruning."""
