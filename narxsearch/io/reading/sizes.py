"""The limits on files, checked before memory is spent."""

from narxsearch.errors import NarxError
from narxsearch.limits import MAX_DATA_FILE_BYTES, MAX_FILE_COLUMNS, MAX_ROWS


def require_size(n_bytes: int, most: int = MAX_DATA_FILE_BYTES) -> None:
    if n_bytes > most:
        limit = f"{most >> 30} GB" if most >> 30 else f"{most >> 20} MB"
        raise NarxError(f"unpacked, it is over the limit of {limit}")


def require_shape(n_rows: int, n_columns: int, most_rows: int = MAX_ROWS) -> None:
    if n_columns > MAX_FILE_COLUMNS:
        raise NarxError(f"its {n_columns:,} columns are over the limit of {MAX_FILE_COLUMNS:,}")
    if n_rows > most_rows:
        raise NarxError(f"its {n_rows:,} or more rows are over the limit of {most_rows:,}")
