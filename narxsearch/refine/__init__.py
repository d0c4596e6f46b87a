"""Beyond the paper: starts, sharing the budget, judging and the last fit."""
