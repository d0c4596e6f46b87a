"""Reads files and indexed tables as recordings."""
