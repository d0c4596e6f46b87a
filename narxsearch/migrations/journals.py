"""Going on from the refinement in a journal that an earlier release began."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from narxsearch.data.notes import Note
from narxsearch.migrations import journal_1, journal_2
from narxsearch.problem.training_data import Split, TrainingData
from narxsearch.refine.checkpoint import Checkpoint
from narxsearch.refine.records import Candidate, Listener, Refinement
from narxsearch.runtime.journal import VERSION, Journal
from narxsearch.search.records import ClassSearch

# From this format on, only a folder's results show that its search has finished.
_PRUNES = 3
_REFINED_AGAIN = Note(
    "refined_again",
    "This search was stopped in refinement by an earlier release. Its class trials and its best "
    "model are kept, and it is refined again.",
)


class Unfinished(NamedTuple):
    """What a new refinement takes over.

    Attributes:
        leaders: The best of each fold, which compete again.
        candidates: Those that had ended. They stay on record.
        last_stage: The number that stages are counted on from.
    """

    leaders: dict[Split, Checkpoint]
    candidates: list[Candidate]
    last_stage: int
    notes: list[str]


def earlier_refinement(
    journal: Journal,
    data: TrainingData,
    classes: ClassSearch,
    listeners: Sequence[Listener],
    *,
    certified: bool,
    is_finished: bool,
) -> Refinement | Unfinished:
    """The refinement whole, if it was finished. Otherwise the journal takes today's format.

    `is_finished` is whether the folder's results say so.
    """
    entries = _earlier_entries(journal)
    has_format_2 = any(entry.get("system_attr", {}).get("version", 1) > 1 for entry in entries)
    stored: journal_1.StoredRefinement | journal_2.StoredRefinement
    if has_format_2:
        stored = journal_2.StoredRefinement(entries, data)
    else:
        stored = journal_1.StoredRefinement.read(journal, data, classes, certified)
    if journal.is_outdated and (
        is_finished or (stored.is_finished and journal.notes["version"] < _PRUNES)
    ):
        return stored.restore(listeners)
    journal.upgrade()
    candidates = []
    if isinstance(stored, journal_2.StoredRefinement):
        candidates = stored.candidates
        stored.replay(listeners)
    notes: list[str] = [_REFINED_AGAIN] * stored.has_results
    return Unfinished(stored.leaders(), candidates, stored.last_stage, notes)


def _earlier_entries(journal: Journal) -> list[dict[str, Any]]:
    """Returns the journal's lines from before it took today's format."""
    if journal.path is None or journal.first_version >= VERSION:
        return []
    entries = []
    with journal.path.open("rb") as lines:
        for entry in (json.loads(line) for line in lines if line.endswith(b"\n")):
            if entry.get("system_attr", {}).get("version", 1) >= VERSION:
                break
            entries.append(entry)
    return entries
