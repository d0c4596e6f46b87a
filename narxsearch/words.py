"""Counts and lists, as messages word them."""

from collections.abc import Iterable

LISTED = 5


def counted(count: int, noun: str) -> str:
    """Returns "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def abridged(items: list[str], most: int = LISTED) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def listed_rows(rows: Iterable[int | str], most: int = LISTED) -> str:
    """Returns "row 7" or "rows 7, 20-29"."""
    items = list(map(str, rows))
    is_one = len(items) == 1 and items[0].isdigit()
    return f"{'row' if is_one else 'rows'} {abridged(items, most)}"
