"""Chromium, driven over its own debugging port on loopback."""

import contextlib
import json
import shutil
import subprocess
import time
import urllib.request

import pytest
import websocket

needs_chromium = pytest.mark.skipif(
    not shutil.which("chromium"), reason="Chromium is not installed"
)
_TROUBLE = {
    "Log.entryAdded",
    "Runtime.consoleAPICalled",
    "Runtime.exceptionThrown",
    "Page.javascriptDialogOpening",
}


class Page:
    def __init__(self, socket):
        self.socket, self.events = socket, []
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method, **parameters):
        self.socket.send(json.dumps({"id": 1, "method": method, "params": parameters}))
        while "id" not in (message := json.loads(self.socket.recv())):
            self.events.append(message)
        return message["result"]

    def open(self, path, width, media="screen"):
        metrics = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)
        self.call("Emulation.setEmulatedMedia", media=media)
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not any(event["method"] == "Page.loadEventFired" for event in self.events):
            self.events.append(json.loads(self.socket.recv()))

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"][
            "value"
        ]

    @property
    def trouble(self):
        return [event for event in self.events if event["method"] in _TROUBLE]

    @property
    def fetched(self):
        urls = (
            e["params"]["request"]["url"]
            for e in self.events
            if e["method"] == "Network.requestWillBeSent"
        )
        return {url for url in urls if not url.startswith("data:")}


@contextlib.contextmanager
def browser(folder):
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--hide-scrollbars",
    ]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--remote-debugging-port=0",
        f"--user-data-dir={folder}/profile",
    ]
    process = subprocess.Popen(["chromium", *flags, "about:blank"], stderr=subprocess.DEVNULL)
    try:
        port_file, pages = folder / "profile" / "DevToolsActivePort", []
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
        with contextlib.closing(socket):
            yield Page(socket)
    finally:
        process.terminate()
        process.wait()
