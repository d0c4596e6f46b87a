"""Loads models from `model.json`."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from narxsearch.errors import NarxError
from narxsearch.limits import MAX_MODEL_FILE_BYTES
from narxsearch.model.model import Model

Stored = TypeVar("Stored")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Reads a model of this or any earlier release. It runs nothing that the file names.

    Args:
        path: A `model.json` that `Model.save` or a search wrote.

    Returns:
        The `Model`.

    Examples:
        >>> model.save("model.json")
        >>> same = load_model("model.json")
    """
    return load_file(path, "model", Model.from_json)


def load_file(path: str | os.PathLike[str], kind: str, parse: Callable[[bytes], Stored]) -> Stored:
    """Reads a model's or a controller's file. Any error names the file and the cause."""
    try:
        if Path(path).stat().st_size > MAX_MODEL_FILE_BYTES:
            raise NarxError(f"it is over the limit of {MAX_MODEL_FILE_BYTES >> 20} MB")
        return parse(Path(path).read_bytes())
    except (OSError, NarxError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise NarxError(f"cannot load the {kind} {path}: {cause}") from None


def given_model(model: Any, name: str) -> Model | None:
    """A setting that is a model, the path of its file, or None."""
    if model is None or isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise NarxError(
            f"{name} must be a Model or the path of its file, not a {type(model).__name__}"
        )
    return load_model(Path(model).expanduser())


def model_digest(model: Model) -> str:
    """A short hash that names a model. It is the same for a model and its file."""
    return hashlib.sha256(model.to_json().encode()).hexdigest()[:16]
