"""Designs controllers for a model: PID, a gain schedule, a network and MPC."""
