"""What a user is told: notes with stable codes, and the comparisons behind each decision."""

from typing import NamedTuple, Self

from narxsearch.pickling import public


@public
class Note(str):
    """A message to the user: a `str` with a code.

    Args:
        code: What a script can rely on. docs/warnings.md lists the codes.
        text: The message.

    Examples:
        >>> codes = [note.code for note in search.warnings_ if isinstance(note, Note)]
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(note: str) -> str:
    """Returns a note's code. A plain text counts as a note on how a file was read."""
    return note.code if isinstance(note, Note) else "file"


def placed(place: str, note: str) -> Note:
    """The note, led by the name of the file or recording that it is about."""
    return Note(code_of(note), f"{place}: {note}")


class Comparison(NamedTuple):
    """Two fits of the same rows, without and with a proposal.

    Each figure is a negative log-likelihood per row, so 0.1 less is like 10% less error.
    """

    proposal: str
    signal: str
    without: float
    with_it: float
    kept: bool
