import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

PROBE = """
from narxsearch.kernels.compiling import kernel
from narxsearch.kernels.lanes import TILE_ROWS

@kernel
def rows():
    return TILE_ROWS
"""


def probed(**environment):
    script = "from narxsearch.kernels.probe import rows; print(rows(), len(rows.stats.cache_hits))"
    command, environment = [sys.executable, "-c", script], os.environ | environment
    return subprocess.check_output(command, env=environment, text=True).split()


@pytest.mark.long
def test_the_cache_follows_every_kernel_file_and_may_be_absent():
    shutil.copytree(ROOT / "narxsearch", "narxsearch", ignore=shutil.ignore_patterns("__pycache__"))
    kernels = Path("narxsearch/kernels")
    (kernels / "probe.py").write_text(PROBE)
    assert [probed(), probed()] == [["4", "0"], ["4", "1"]]
    lanes = kernels / "lanes.py"
    lanes.write_text(lanes.read_text("utf-8").replace("TILE_ROWS = 4", "TILE_ROWS = 16"), "utf-8")
    assert probed() == ["16", "0"]
    # A file where each cache folder would go stops even an administrator.
    shutil.rmtree(kernels / "__pycache__")
    (kernels / "__pycache__").touch()
    nowhere = str(lanes.absolute())
    assert probed(HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="") == ["16", "0"]


REHEARSED = """
import numpy as np
from support import plant
from narxsearch.diagnosis.preparation import Parts, prepare
from narxsearch.data.record import Recording, Signals
from narxsearch import NarxSearch
from narxsearch.kernels.graph import run_graph
from narxsearch.kernels.sensitivities import differentiate
from narxsearch.setup import set_up
from narxsearch.settings import Settings
from narxsearch.optimize.precompile import precompile_observer, precompile_refinement

u, y = plant(300, 2, 2)
data = set_up(prepare(Signals.unnamed(2, 2), Parts([Recording(u, y)])), Settings()).data
precompile_observer(data), precompile_refinement(data)
print(len(run_graph.signatures), len(differentiate[np.float32].signatures))
NarxSearch(n_trials=10, effort=0.01, n_jobs=1).fit(u, y)
print(len(run_graph.signatures), len(differentiate[np.float32].signatures))
"""


@pytest.mark.long
def test_a_fit_needs_no_other_signatures_than_the_precompiled_ones():
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    command = [sys.executable, "-W", "ignore", "-c", REHEARSED]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["1"] * 4
