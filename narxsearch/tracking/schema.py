"""A database's schema: made if there is none, and otherwise never changed.

MLflow's client migrates any database that lacks one of its tables, so this must come before it.
"""

import os
import shlex
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from narxsearch.errors import NarxError
from narxsearch.tracking.mlflow_internals import create_tables, revisions
from narxsearch.tracking.passwords import public
from narxsearch.tracking.settings import Tracking

# The key of the PostgreSQL lock under which a sweep's jobs take turns.
_LOCK = 0x6E617278


def prepare_database(settings: Tracking, *, create: bool) -> None:
    import sqlalchemy as sql

    if (file := settings.database) is not None and not file.exists():
        if not create:
            raise NarxError(f"there are no runs in {file} yet; run a search first, or set --uri")
        _create_file(file)
    engine = sql.create_engine(settings.store_uri, poolclass=sql.NullPool)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        if engine.name == "postgresql":
            connection.execute(sql.select(sql.func.pg_advisory_lock(_LOCK)))
        tables = sql.inspect(connection).get_table_names()
        query = "select * from alembic_version"
        revision = connection.scalar(sql.text(query)) if "alembic_version" in tables else None
        if revision is not None or "experiments" in tables:
            _require_installed(revision, public(settings.store_uri))
        elif create:
            create_tables(engine)
            # MLflow adds its default experiment now, while others still wait.
            from mlflow.tracking import MlflowClient

            MlflowClient(settings.store_uri).get_experiment("0")
        else:
            raise NarxError(f"there are no runs in {public(settings.store_uri)} yet")


def surely_works(settings: Tracking) -> bool:
    """Whether a glance shows that a local store will take a new search.

    Then the search need not wait the seconds that MLflow takes to start.
    """
    file = settings.database
    if file is None or any("WORKSPACE" in name for name in os.environ if name.startswith("MLFLOW")):
        return False
    nearest = next(path for path in (file, *file.parents) if path.exists())
    if not os.access(nearest, os.W_OK) or nearest != file:
        return nearest.is_dir() and os.access(nearest, os.W_OK)
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=1)) as database:
            database.row_factory = sqlite3.Row
            stored = [row[0] for row in database.execute("select * from alembic_version")]
            experiments = [dict(row) for row in database.execute("select * from experiments")]
    except sqlite3.Error:
        return False
    own = [row for row in experiments if row["name"] == settings.experiment_name]
    return (
        stored == [revisions()[0]]
        and all(row.get("workspace", "default") == "default" for row in experiments)
        and all(row["lifecycle_stage"] == "active" for row in own)
        and all(str(row["artifact_location"]).startswith(("file:", "/")) for row in own)
    )


def _require_installed(revision: str | None, uri: str) -> None:
    head, earlier = revisions()
    if revision == head:
        return
    way = "Install the MLflow that its owners use"
    if revision is None or revision in earlier:
        way += f", or, if they agree and after a backup, run: mlflow db upgrade {shlex.quote(uri)}"
    raise NarxError(
        f"the store {uri} has the schema {revision}, and the installed MLflow needs {head}. It is "
        f"left untouched. {way}"
    )


def _create_file(file: Path) -> None:
    """Builds a database aside and moves it into place, since a kill would leave it unusable."""
    import sqlalchemy as sql

    with tempfile.TemporaryDirectory(dir=file.parent) as folder:
        draft = Path(folder, file.name)
        engine = sql.create_engine("sqlite://", creator=lambda: sqlite3.connect(draft))
        with engine.connect() as connection:
            connection.exec_driver_sql("pragma synchronous = off")
        create_tables(engine)
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(file)
