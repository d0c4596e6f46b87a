"""One class and data to one model; what can be proved about that model."""
