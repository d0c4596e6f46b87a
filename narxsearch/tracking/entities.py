"""What MLflow keeps beside a search's run: its datasets, its logged model and a version of it."""

import hashlib
import json
from pathlib import Path

from mlflow.entities import Dataset as MlflowDataset
from mlflow.entities import DatasetInput, InputTag, LoggedModel, LoggedModelOutput, Metric
from mlflow.exceptions import MlflowException
from mlflow.models import Model as MlflowModel
from mlflow.tracking import MlflowClient

from narxsearch.data.record import Dataset, count_samples

_MODEL = "model"
_LONGEST_NAME = 400


def log_datasets(client: MlflowClient, run_id: str, dataset: Dataset) -> None:
    """Logs each part as an input of the run. MLflow stores one of the same digest once."""
    files = dataset.origin.files if dataset.origin else ()
    stem = " ".join(Path(file).name for file in files[:1])[:_LONGEST_NAME]
    inputs = []
    for name, part in dataset.parts.items():
        digest = hashlib.sha256()
        for recording in part:
            digest.update(recording.u.tobytes() + recording.y.tobytes())
        entity = MlflowDataset(
            name=f"{stem} {name}".strip(),
            digest=digest.hexdigest()[:16],
            source_type="code",
            source=json.dumps({"tags": {}}),
            profile=json.dumps({"num_rows": count_samples(part)}),
        )
        inputs.append(DatasetInput(entity, [InputTag("mlflow.data.context", name)]))
    client.log_inputs(run_id, inputs)


def log_model(
    client: MlflowClient, run_id: str, folder: Path, params: dict[str, str]
) -> LoggedModel:
    """The saved model in `folder` as the run's logged model. A second call finishes the first."""
    run = client.get_run(run_id)
    experiment = run.info.experiment_id
    found = client.search_logged_models([experiment], f"source_run_id = '{run_id}'")
    logged = next((model for model in found if model.name == _MODEL), None)
    logged = logged or client.create_logged_model(experiment, _MODEL, run_id, params=params)
    description = MlflowModel.load(folder / "MLmodel")
    description.run_id = run_id
    description.model_id = logged.model_id
    description.save(folder / "MLmodel")
    # Among the run's own files too, where `runs:/…/model` and a download of them look.
    client.log_artifacts(run_id, str(folder), _MODEL)
    client.log_model_artifacts(logged.model_id, str(folder))
    if not (run.outputs and run.outputs.model_outputs):
        client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, 0)])
    if not logged.metrics:
        time = run.info.start_time
        figures = [
            Metric(name, value, time, 0, model_id=logged.model_id)
            for name, value in run.data.metrics.items()
            if name.endswith((".fit", ".rmse"))
        ]
        client.log_batch(run_id, figures)
    return client.finalize_logged_model(logged.model_id, "READY")


def register(client: MlflowClient, logged: LoggedModel, name: str) -> None:
    """Add a version to the registered model `name`, unless this run has one there."""
    run_id = logged.source_run_id
    if any(v.name == name for v in client.search_model_versions(f"run_id = '{run_id}'")):
        return
    try:
        client.create_registered_model(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    client.create_model_version(name, logged.artifact_location, run_id, model_id=logged.model_id)
