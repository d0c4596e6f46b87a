"""Failures of tracking: those that waiting may mend, and those that it will not."""

import re

from narxsearch.errors import NarxError
from narxsearch.tracking.passwords import scrubbed

_LONGEST_CAUSE = 200
_LASTING_CODES = (
    *("PERMISSION_DENIED", "UNAUTHENTICATED", "CUSTOMER_UNAUTHORIZED", "FEATURE_DISABLED"),
    *("INVALID_PARAMETER_VALUE", "INVALID_STATE", "ENDPOINT_NOT_FOUND", "RESOURCE_DOES_NOT_EXIST"),
)
# Database drivers give these the same class as a lost connection.
_LASTING_WORDS = re.compile(
    r"readonly database|not a database|unable to open database|authentication failed"
    r"|no password supplied|permission denied|access denied|(database|role) \S+ does not exist",
    re.I,
)


class TrackingFailure(Exception):
    """A failure of tracking. To unpickle MLflow's own, the coordinator would have to import it."""


class LastingFailure(TrackingFailure):
    """A failure of tracking that trying again would not mend."""


def describe_failure(error: BaseException) -> str:
    if isinstance(error, NarxError | TrackingFailure):
        return scrubbed(str(error))
    return f"{type(error).__name__}: {scrubbed(' '.join(str(error).split()))[:_LONGEST_CAUSE]}"


def as_failure(error: Exception) -> TrackingFailure:
    is_lasting = (
        isinstance(
            error, NarxError | ImportError | PermissionError | NotADirectoryError | FileExistsError
        )
        or getattr(error, "error_code", "") in _LASTING_CODES
        or _LASTING_WORDS.search(str(error))
    )
    return (LastingFailure if is_lasting else TrackingFailure)(describe_failure(error))
