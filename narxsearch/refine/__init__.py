"""Beyond the paper: all weights are refined. `stages.py` runs the folders in turn."""
