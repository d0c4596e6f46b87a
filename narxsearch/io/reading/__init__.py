"""Reads files, as people save them, into tables of named columns."""
