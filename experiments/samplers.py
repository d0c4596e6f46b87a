"""Rebuild a sweep's comparison from its MLflow run."""

from narxsearch.tracking.rebuild import main

if __name__ == "__main__":
    main("samplers", __doc__)
