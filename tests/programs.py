"""A small program as a simulator, which keeps a ledger of its runs."""

import contextlib
import sys
import time
from pathlib import Path

import pytest

import calibro_jax as cj

PROGRAM = """
import json, os, sys, time
sys.argv[1] += "/ledger"
k = json.load(open("input.json"))["k"]
with open(sys.argv[1], "a") as ledger:
    print(k, os.getpid(), file=ledger)
print("argument:", sys.argv[2])
{fault}
open("out put.csv", "w").write("y\\n" + "\\n".join(str(k * step) for step in (1.5, 2.5, 3.5, 5.5)))
"""
HOSTILE = '$(touch pwned); \'a "b"'


def command(folder, fault=""):
    folder.mkdir(exist_ok=True)
    (folder / "my model.py").write_text(PROGRAM.format(fault=fault))
    (folder / "input.json.tpl").write_text('{"k": {{k}} }')
    arguments = [sys.executable, "-S", "my model.py", str(folder), HOSTILE]
    return cj.Command(arguments, "out put.csv", template="input.json.tpl", base=folder)


def ledger(folder):
    path = folder / "ledger"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def alive(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()[0] != "Z"
    return False


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("timed out")
