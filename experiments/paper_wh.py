"""Rebuild the Wiener–Hammerstein class, readout and figure from a search's MLflow run."""

from narxsearch.tracking.rebuild import main

if __name__ == "__main__":
    main("wh", __doc__)
