"""Rebuild Table 2 from a search's MLflow run."""

from narxsearch.tracking.rebuild import main

if __name__ == "__main__":
    main("table2", __doc__)
