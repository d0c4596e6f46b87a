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


@pytest.mark.slow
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
