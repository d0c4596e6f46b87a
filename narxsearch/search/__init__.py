"""The objective, its samplers, and running a study on workers."""
