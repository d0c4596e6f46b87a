"""Recordings, splits and scaling, as arrays."""
