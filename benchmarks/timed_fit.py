"""A default fit through the released interface alone, so that any release can run it.

python timed_fit.py DATA.npz N_JOBS SEED OUT.json
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from narxsearch import NarxSearch

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    path, n_jobs, seed, out = sys.argv[1:]
    arrays = np.load(path)
    u, y = ([arrays[name] for name in arrays if name.startswith(f"{x} ")] for x in "uy")
    washout = int(arrays["washout"])
    search = NarxSearch(washout=washout, n_jobs=int(n_jobs), random_state=int(seed))
    started, cpu_started = time.time(), time.process_time()
    search.fit(u, y)
    figures = {"seconds": time.process_time() - cpu_started, "wall_seconds": time.time() - started}
    measured = arrays["y_test"]
    errors = (search.predict(arrays["u_test"], measured[:washout]) - measured)[washout:]
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    figures |= {
        "rmse": rmse.mean(),
        "percent": 100 * np.mean(rmse / measured[washout:].std(axis=0)),
    }
    Path(out).write_text(json.dumps(figures))
