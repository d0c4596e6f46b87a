import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from support import ROOT, SMALL, plant, result_in, write_log

from narxsearch import NarxSearch, load_model
from narxsearch.cli.config import CONFIG_FOLDER, Config, register_schema
from narxsearch.cli.output_folder import flatten
from narxsearch.report.formats import from_csv

CHOICES = [f"{path.parent.name}={path.stem}" for path in sorted(CONFIG_FOLDER.glob("*/*.yaml"))]
UNTRACKED = ["tracking=none", "output_dir=out"]


def composed(*overrides):
    register_schema()
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return Config.parse(compose("config", list(overrides)))


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_into_the_right_pipeline(choice):
    settings = composed(choice).settings()
    is_refined = choice == "pipeline=refined" or (
        choice.startswith("data=") and choice != "data=synthetic"
    )
    assert settings.refine.enabled == is_refined
    if choice.startswith("experiment="):
        assert (settings.training.method, settings.training.scenario_count) == ("scenario", 449)
        assert not settings.search.feedthrough


def test_the_estimator_and_the_command_have_the_same_defaults():
    def values(settings):
        return {
            k: list(v) if isinstance(v, tuple) else v for k, v in flatten(asdict(settings)).items()
        }

    assert values(composed("data=file").settings()) == values(NarxSearch()._settings())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("search.restart=3", "did you mean 'search.restarts'"),
        ("search=gird", "one of grid, random, sdrr, tpe"),
        ("+seeed=1", "no config key 'seeed'"),
        ("search.restarts=0", "search.restarts must be a whole number from 1"),
        ("search.restarts=many", "could not be converted"),
        ("search.ranges.spectral_radius=[0.5,1.5]", "search.ranges.spectral_radius must be"),
        ("noise_bound=-1", "noise_bound must be"),
        ("n_jobs=0", "n_jobs must be"),
        ("tracking.trials=some", "one of all, steps"),
        ("data.n_samples=10", "too few samples"),
        ("data=file", "needs data.path"),
        ("data.path=rig.csv", "use data=file"),
        (
            "data=file data.path=no.csv data.inputs=[a] data.outputs=[b]",
            "no.csv: it cannot be read",
        ),
        ("experiment=paper_table2 search=tpe", "needs search=grid"),
    ],
)
def test_a_mistake_stops_before_any_work_with_one_line(narxsearch, overrides, message):
    code, output = narxsearch(*overrides.split())
    assert code == 1
    assert message in output
    assert len(output.splitlines()) == 1
    assert list(Path().iterdir()) == []


def test_a_file_becomes_the_same_model_as_in_python(narxsearch, rig):
    code, output = narxsearch(*rig, *UNTRACKED, "data.test=0")
    assert code == 0
    assert "Selected: " in output
    u, y = plant(400)
    expected = NarxSearch(n_trials=30, effort=0.01, n_jobs=1).fit(u, y).model_
    np.testing.assert_array_equal(load_model("out/model.json").simulate(u), expected.simulate(u))
    assert not Path("mlruns").exists()


def test_the_results_describe_the_saved_model(narxsearch):
    assert narxsearch(*SMALL, *UNTRACKED)[0] == 0
    result, trials, model = (
        result_in("out"),
        from_csv("out/trials.csv"),
        load_model("out/model.json"),
    )
    assert len(trials) == result["n_trials"]
    assert result["metrics"]["train"]["set_distance"] == pytest.approx(trials.set_distance.min())
    assert result["model_class"] == model.model_class.to_dict()
    for part, (recording,) in composed("data.n_samples=300").dataset().parts.items():
        errors = (model.simulate(recording.u, recording.y[:30]) - recording.y)[30:]
        assert result["metrics"][part]["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    bounds = result["feasible_set"]
    assert bounds["alpha"] * bounds["lambda"] + 0.05 == pytest.approx(model.error_bound[0])


def test_names_stay_text_in_the_report_and_the_tables(narxsearch, rig, page):
    names = ["<img src=x onerror=alert(1)> $a", "=1+1 [/b] °C"]
    Path("my logs (2)").mkdir()
    write_log("my logs (2)/é.csv", *plant(400), names)
    code, output = narxsearch(
        *rig, *UNTRACKED, "data.path=my logs (2)/é.csv", "data.inputs=[0]", "data.outputs=[1]"
    )
    assert code == 0
    assert names[0] in output
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("out/report.html").absolute().as_uri())
    assert page.inner_text("h1") == f"Model of {names[1]} from {names[0]}"
    assert [url[:5] for url in requests if not url.startswith("data:")] == ["file:"]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1000] * 6
    assert not from_csv("out/trials.csv").regressors.str.startswith("=").any()
    assert f"'{names[1]}\n" in narxsearch("simulate", "out/model.json", "my logs (2)/é.csv")[1]


def test_a_model_not_to_trust_says_why(narxsearch, rig):
    u, y = plant(400)
    u[-1] = 10
    write_log("rig.csv", u, y + np.random.default_rng(1).normal(0, 0.5, y.shape))
    _, output = narxsearch(*rig, *UNTRACKED, "pipeline=paper", "search.n_trials=1")
    for warning in ("The fit is poor", "outside the training range"):
        assert warning in output
        assert warning in Path("out/report.html").read_text()


def test_simulate_from_the_shell(narxsearch, model):
    u, y = plant(100, 2, 2, seed=3)
    model = model.calibrated(u, y)
    model.save("model.json")
    table = write_log("new.csv", u, y, ["u1", "u2", "y1", "y2"])

    def simulated(*options):
        assert narxsearch("simulate", "model.json", "new.csv", "--out", "z.csv", *options)[0] == 0
        return from_csv("z.csv")

    np.testing.assert_array_equal(simulated(), model.simulate(u, y[:20]))
    np.testing.assert_array_equal(simulated("--steps", "5"), model.predict(u, y, steps=5))
    np.testing.assert_array_equal(
        simulated("--coverage", "0.9")["z2 low"], model.simulate_band(u, y[:20])[0][:, 1]
    )
    table.loc[60, "u1"] = np.nan
    table[["u1", "u2"]].to_csv("new.csv", index=False, header=False)
    expected = np.vstack([model.simulate(u[:60]), [[np.nan] * 2], model.simulate(u[61:])])
    np.testing.assert_array_equal(simulated("--inputs", "0", "1", "--untreated"), expected)
    bridged = table[["u1", "u2"]].ffill()
    np.testing.assert_array_equal(simulated("--inputs", "0", "1"), model.simulate(bridged))
    assert "--inputs" in narxsearch("simulate", "model.json", "new.csv")[1]
    assert "overwrite" in narxsearch("simulate", "model.json", "new.csv", "--out", "new.csv")[1]
    assert "cannot load the model" in narxsearch("simulate", "new.csv", "new.csv")[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_copy_finds_its_configs_and_the_users(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, ROOT], check=True)
        package = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", *offline, "--target", "site", package], check=True)
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/brief.yaml").write_text("# @package _global_\nsearch:\n  n_trials: 9\n")
    script = "import sys; sys.path.insert(0, 'site'); from narxsearch.cli import config, main\n"
    script += "print(config.CONFIG_FOLDER); main()"
    overrides = ["--config-dir", "mine", "experiment=brief", *SMALL, *UNTRACKED]
    overrides.append("training=least_squares")  # a new copy compiles each kernel that it needs
    # pip makes the same wheel of a git URL, so there the configs are only composed.
    overrides += ["--cfg", "job"] * (source == "git")
    output = subprocess.run(
        [sys.executable, "-c", script, *overrides], capture_output=True, text=True, check=True
    )
    assert "site/narxsearch/conf" in output.stdout
    assert "n_trials: 9" in output.stdout if source == "git" else result_in("out")["n_trials"] == 9
