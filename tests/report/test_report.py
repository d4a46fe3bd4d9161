import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax import plots
from tests import toy
from tests.browser import browser, needs_chromium

SCRIPT, FORMULA, TEX = "<script>alert(1)</script>", "=1+1", "$x_{$"


@pytest.fixture(scope="module")
def hostile():
    runs = toy.runs({TEX: (0.0, 2.0), FORMULA: (0.0, 1.0)})
    boundary = {SCRIPT: toy.WIND, "$x_{": np.sin(np.arange(96) / 7)}
    measured = cj.Measurements(
        pd.Series(toy.observed() + 0.2 * toy.WIND, toy.TIME), boundary, 0.1, name=TEX, unit=SCRIPT
    )
    return cj.calibrate(runs, measured, ess=100), runs, measured


def test_plots_draw_the_fit_on_the_axes_they_are_given(fit, sealed_fit):
    _, axes = plt.subplots(2)
    assert plots.prediction(fit, axes) is axes
    np.testing.assert_array_equal(axes[0].lines[1].get_ydata(), fit.measured.observed)
    assert np.sqrt(np.mean(axes[1].lines[1].get_ydata() ** 2)) == pytest.approx(fit.rmse)
    shares = fit.attribution["r2"].dropna().tolist()
    assert [bar.get_width() for bar in plots.attribution(fit).patches] == shares
    assert plots.evidence({"a": fit, "b": sealed_fit}).patches[1].get_width() > 2
    assert np.ravel(plots.effects(sealed_fit))[0].get_xlabel() == "Ws"
    assert plots.pairs(fit).shape == (5, 5) and len(plots.emulator(fit).lines[1].get_xdata()) == 100
    with pytest.raises(cj.InputError, match="needs 6 axes"):
        plots.posterior(fit, axes)
    plt.close("all")


def test_notebook_display_escapes_names(hostile):
    html = hostile[0]._repr_html_()
    assert "<script>" not in html and "&lt;script&gt;" in html


@needs_chromium
def test_report_in_a_browser_on_a_phone_and_on_paper(hostile, tmp_path):
    fit, runs, measured = hostile
    path, held_out = tmp_path / "report.html", {SCRIPT: fit.predict(runs, measured)}
    own = {"title": SCRIPT, "text": f"`{SCRIPT}`", "labels": {TEX: SCRIPT}, "units": {TEX: "<b>"}}
    cj.write_report({SCRIPT: fit}, path, predictions=held_out, **own)
    cut_off = "[...document.querySelectorAll('html, .scroll')].filter(e => e.scrollWidth > e.clientWidth).length"
    with browser(tmp_path) as page:
        for width, media in (
            (672, "print"),
            (375, "screen"),
        ):  # The first is A4 within its margins.
            page.open(path, width, media)
            text = page.value("document.body.innerText")
            assert f"`{SCRIPT}`" in text and f"{SCRIPT} (<b>)" in text and FORMULA in text
            assert text.index("What to do next") < text.index("The parameters")
            assert "Sobol" not in text and ("For the modeller" in text) == (media == "screen")
            page.value("document.querySelectorAll('details').forEach(e => e.open = true), 0")
            assert "Sobol" in page.value("document.body.innerText") and page.value(cut_off) == 0
            assert not page.trouble and page.fetched == {path.as_uri()}
        images = page.value("[...document.images].map(i => i.naturalWidth)")
        assert len(images) >= 9 and all(images) and page.value("document.scripts.length") == 0
