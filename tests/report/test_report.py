import json
import shutil
import subprocess
import time
import urllib.request

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import websocket

import calibro_jax as cj
from calibro_jax import plots
from tests import toy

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


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_report_in_a_browser_at_phone_width(hostile, tmp_path):
    fit, runs, measured = hostile
    path = tmp_path / "report.html"
    cj.write_report(
        {SCRIPT: fit}, path, title=SCRIPT, predictions={SCRIPT: fit.predict(runs, measured)}
    )
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--remote-debugging-port=0",
        f"--user-data-dir={tmp_path}/profile",
    ]
    browser = subprocess.Popen(["chromium", *flags, "about:blank"], stderr=subprocess.DEVNULL)
    try:
        port_file, pages = tmp_path / "profile" / "DevToolsActivePort", []
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(600):
            time.sleep(0.1)
            if port_file.exists() and (port := port_file.read_text().split()):
                with direct.open(f"http://127.0.0.1:{port[0]}/json") as response:
                    if pages := [each for each in json.load(response) if each["type"] == "page"]:
                        break
        socket = websocket.create_connection(
            pages[0]["webSocketDebuggerUrl"], 60, suppress_origin=True
        )
        events = []

        def call(method, **parameters):
            socket.send(json.dumps({"id": 1, "method": method, "params": parameters}))
            while "id" not in (message := json.loads(socket.recv())):
                events.append(message)
            return message["result"]

        for domain in ("Page", "Network", "Log", "Runtime"):
            call(f"{domain}.enable")
        call(
            "Emulation.setDeviceMetricsOverride",
            width=375,
            height=700,
            deviceScaleFactor=1,
            mobile=True,
        )
        events.clear()
        call("Page.navigate", url=path.as_uri())
        while not any(event["method"] == "Page.loadEventFired" for event in events):
            events.append(json.loads(socket.recv()))
        probe = "[document.documentElement.scrollWidth, document.scripts.length, document.body.innerText, "
        probe += "[...document.images].map(i => i.naturalWidth), getComputedStyle(document.body).fontSize]"
        width, scripts, text, images, font = call(
            "Runtime.evaluate", expression=probe, returnByValue=True
        )["result"]["value"]
        socket.close()
    finally:
        browser.terminate()
        browser.wait()
    assert width <= 375 and font == "16px" and scripts == 0 and len(images) >= 9 and all(images)
    assert all(name in text for name in (SCRIPT, FORMULA, TEX)) and text.index(
        "What to try next"
    ) < text.index("Parameters")
    trouble = {
        "Log.entryAdded",
        "Runtime.consoleAPICalled",
        "Runtime.exceptionThrown",
        "Page.javascriptDialogOpening",
    }
    assert not [event for event in events if event["method"] in trouble]
    urls = [
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    ]
    assert {url for url in urls if not url.startswith("data:")} == {path.as_uri()}
