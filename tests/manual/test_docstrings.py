"""The examples in the docstrings, with the names that the API reference says they assume."""

import doctest
import runpy
import shutil
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import calibro_jax as cj
from calibro_jax import plots, reference, testbox
from tests import cups

EXAMPLE = Path(__file__).parents[2] / "examples" / "energyplus"


def test_examples_run(fit, sealed_fit, runs, measured, weather, tmp_path, monkeypatch):
    monkeypatch.chdir(
        shutil.copytree(EXAMPLE, tmp_path / "work", ignore=shutil.ignore_patterns("runs"))
    )
    runpy.run_path(str(Path("make_data.py").resolve()), run_name="__main__")
    Path("model.py").write_text("open('out.csv', 'w').write('1.5\\n2.5\\n3.5')")
    names = {
        "cj": cj,
        "jax": jax,
        "np": np,
        "pd": pd,
        "sys": sys,
        "plots": plots,
        "reference": reference,
        "testbox": testbox,
    }
    names |= {
        "fit": fit,
        "sealed": sealed_fit,
        "runs": runs,
        "measured": measured,
        "weather": weather,
    }
    names["z"] = fit.summary()["mean"].to_numpy()
    names |= {"decay": cups.decay, "rates": cups.RATES, "cups": cups.cups()}
    names["decayed"] = names["cups"]["cup 0"].observed
    names["infer"] = cj.calibrator(cups.decay, names["cups"]["cup 0"], priors=cups.RATES)
    names["fleet"] = cj.calibrate_fleet(cups.decay, names["cups"], priors=cups.RATES)
    names["command"] = cj.Command([sys.executable, "model.py", "{{tau}}"], results="out.csv")
    public = [getattr(m, name) for m in (cj, plots, testbox, reference) for name in m.__all__]
    runner = doctest.DocTestRunner()
    for value in filter(callable, [*public, cj.Command.run]):
        for example in doctest.DocTestFinder().find(value, globs=names):
            runner.run(example)
            plt.close("all")
    assert runner.tries > 70 and not runner.failures
