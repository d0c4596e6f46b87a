"""Files as people save them, to tables of named columns."""
