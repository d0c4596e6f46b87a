import re
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from plants import lag, noisy, steps
from support import plant, write_log

from narxsearch import NarxSearch
from narxsearch.data.quantities import rounded
from narxsearch.report.dynamics import DynamicsSection

INK = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let green = 0;
    for (let i = 0; i < data.length; i += 4) green += data[i] < 40 && data[i + 1] > 140;
    return green;
}"""


def test_the_report_leads_with_a_verdict_shows_dynamics_and_zooms(narxsearch, page):
    u, y = plant(3000, 2, 2, linear=True)
    names = ["t [s]", "</script><b>", "flow", "level", "$heat$"]
    write_log("rig.csv", np.c_[0.5 * np.arange(3000), u], y, names)
    keys = [
        "search.n_trials=30",
        "refine.effort=0.01",
        "n_jobs=1",
        "tracking=none",
        "output_dir=fit",
    ]
    assert (
        narxsearch("fit", "rig.csv", "--inputs", *names[1:3], "--outputs", *names[3:], *keys)[0]
        == 0
    )
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path("fit/report.html").absolute().as_uri())
    text = page.inner_text("body")
    assert "follows the plant closely" in page.inner_text("h1 + p")
    assert re.search(r"rises by 0\.\d+, and settles in about [\d.]+ s", text)
    assert "narxsearch tune fit/model.json" in text
    assert "</script><b> → level" in text
    row = page.locator("#process-model tr", has_text="flow → level").locator("td")
    assert abs(float(row.nth(1).inner_text().split()[0]) - 0.5) < 0.02
    assert row.last.inner_text() == "yes"
    assert not any(term in text.lower() for term in ("set distance", "feasible set"))
    canvas = page.locator("canvas").first
    page.wait_for_selector("canvas[data-last]")
    assert canvas.evaluate(INK) > 1000
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    page.mouse.move(box["x"] + 400, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 500, box["y"] + box["height"] / 2)
    page.mouse.up()
    assert (
        30 < int(canvas.get_attribute("data-last")) - int(canvas.get_attribute("data-first")) < 70
    )
    canvas.dblclick()
    assert canvas.get_attribute("data-first") == "0"
    assert (faults, [url for url in requests if not url.startswith("data:")]) == ([], [page.url])


@given(st.floats(-1e6, 1e6), st.floats(1e-4, 1e4))
def test_a_figure_is_rounded_to_well_within_its_interval_and_has_no_more_digits(value, width):
    texts = rounded(value, value - width, value + width)
    errors = np.abs(np.array(texts, float) - [value, value - width, value + width])
    assert errors.max() <= max(width / 2, 1e-6 * abs(value))
    assert len(texts[0].partition(".")[2]) <= max(
        2 - np.log10(width), 1 - np.log10(abs(value) or 1), 0
    )


def test_times_share_a_unit_that_suits_the_shortest_and_a_gain_has_its_units():
    rng = np.random.default_rng(0)
    u = steps(rng, 3000, 100, 400)
    log = pd.DataFrame({"valve [%]": u, "outlet [°C]": noisy(rng, 1.2 * lag(u, 120, 2), 1e-3)})
    search = NarxSearch(sample_time="1s", effort=0.01, n_trials=12, n_jobs=1)
    (pair,) = DynamicsSection(search.fit(log.iloc[:, :1], log.iloc[:, 1]).model_).pairs
    texts = [cell.text.split(" ", 1) for cell in (pair.gain, pair.lags[0], pair.dead_time)]
    assert [unit for _, unit in texts] == ["°C per %", "s", "s"]
    np.testing.assert_allclose([float(size) for size, _ in texts], [1.2, 120, 2], rtol=0.15)
