"""Models to and from `model.json`."""

import os
from pathlib import Path

from narxsearch.errors import NarxError
from narxsearch.limits import MAX_MODEL_FILE_BYTES
from narxsearch.model import file_format
from narxsearch.model.model import Model


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or a search wrote."""
    try:
        if Path(path).stat().st_size > MAX_MODEL_FILE_BYTES:
            raise NarxError(f"it is over the limit of {MAX_MODEL_FILE_BYTES >> 20} MB")
        return model_from_json(Path(path).read_bytes())
    except (OSError, NarxError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise NarxError(f"cannot load the model {path}: {cause}") from None


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    model.save(path)


def model_from_json(text: str | bytes) -> Model:
    return Model(**file_format.decode(text))


def model_to_json(model: Model) -> str:
    return file_format.encode(model)
