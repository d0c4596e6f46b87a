"""A model as C or CasADi."""
