"""Rebuild the comparison with least squares from a search's MLflow run."""

from narxsearch.tracking.rebuild import main

if __name__ == "__main__":
    main("histograms", __doc__)
