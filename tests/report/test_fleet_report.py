"""A fleet's page and tables, from a saved fleet."""

import html
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._report.notebook import fleet_fragment

SAVED = Path(__file__).parents[1] / "fixtures" / "format-4" / "fleet.nc"
SCRIPT, FORMULA = "</script><script>alert(1)</script>", "=1+1"
# The page lets only its own script run, so a page around it does the clicking.
CLICKS = """<iframe src="report.html" onload="
const page = this.contentDocument, found = [];
const column = (k) => [...page.querySelectorAll('#members-table tbody tr')]
  .filter((row) => row.cells.length > 1).map((row) => row.cells[k].textContent);
const rmse = [...page.querySelectorAll('th button')].find((each) => each.textContent === 'RMSE');
found.push(column(0));
for (const click of [1, 2]) { rmse.click(); found.push(column(rmse.parentNode.cellIndex)); }
const find = page.getElementById('members-find');
find.value = 'ALERT'; find.dispatchEvent(new Event('input')); found.push(column(0));
document.querySelector('pre').textContent = JSON.stringify(found);"></iframe><pre></pre>"""


@pytest.fixture(scope="module")
def fleet():
    model = cj.load(SAVED)._model
    last = len(model.labels) - 1
    labels = (FORMULA, *model.labels[1:last], SCRIPT)
    return cj.Fleet(replace(model, labels=labels, reasons={**model.reasons, last: "It is bad."}))


def test_tables_keep_names_as_text(fleet, tmp_path):
    cj.write_csv({"a": fleet, "b": fleet}, tmp_path)
    table = pd.read_csv(tmp_path / "members.csv")
    assert table["member"][0] == f"'{FORMULA}" and len(table) == 2 * len(fleet.members)
    cj.write_csv(fleet.summary(), tmp_path / "own.csv")
    assert list(pd.read_csv(tmp_path / "own.csv"))[:2] == ["member", "parameter"]
    with pytest.raises(cj.InputError, match="give a folder"):
        cj.write_csv(fleet, tmp_path / "fleet.csv")


def test_notebook_view_has_the_population(fleet):
    assert "typical member" in fleet_fragment(fleet._model)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_members_sort_in_a_browser(fleet, tmp_path):
    cj.write_report(fleet, tmp_path / "report.html", title=SCRIPT)
    assert SCRIPT not in (tmp_path / "report.html").read_text()
    (tmp_path / "clicks.html").write_text(CLICKS)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}/profile"]
    flags += ["--allow-file-access-from-files", "--dump-dom", (tmp_path / "clicks.html").as_uri()]
    page = subprocess.run(
        ["chromium", *flags], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    first, rising, falling, found = json.loads(
        html.unescape(re.findall(r"<pre>(.*?)</pre>", page)[-1])
    )
    members = fleet.members
    assert SCRIPT in first[: (members["status"] == "failed").sum()] and found == [SCRIPT]
    for shown, ascending in ((rising, True), (falling, False)):
        expected = members["rmse"].dropna().sort_values(ascending=ascending)
        assert [float(each) for each in shown if each] == pytest.approx(
            list(expected[: len(shown)]), 1e-3
        )
