"""The networks that refinement starts from. `space.py` lists the kinds."""
