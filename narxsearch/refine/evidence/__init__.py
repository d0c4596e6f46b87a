"""A Box–Jenkins model of the log, as an independent check on the networks."""
