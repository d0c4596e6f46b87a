from pathlib import Path

import numpy as np
from support import plant, write_log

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
    assert "Settling time, s" in text
    assert "</script><b> → level" in text
    row = page.locator("#process-model tr", has_text="flow → level").locator("td")
    assert abs(float(row.nth(1).inner_text()) - 0.5) < 0.02
    assert float(row.last.inner_text()) > 80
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
