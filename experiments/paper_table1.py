"""Rebuild Table 1, the identified class and its figures from a search's MLflow run."""

from narxsearch.tracking.rebuild import main

if __name__ == "__main__":
    main("table1", __doc__)
