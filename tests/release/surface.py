"""What a release offers, and what its saved fits hold, as JSON values.

Run from the root of a release, `python -m tests.release.surface FOLDER FIT.nc...` records both.
"""

import argparse
import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np

import calibro_jax as cj
from calibro_jax import _cli, plots, reference, testbox

FIXTURES = Path(__file__).parents[1] / "fixtures"
RESULTS = (cj.Fit, cj.Emulator, cj.Fleet, cj.MeteredSavings)


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name not in ("self", "cls")
    ]


def _members(value):
    """Each public attribute of a class or an instance, with its parameters if it is a method."""
    names = [name for name in dir(value) if not name.startswith("_")]
    kind = value if inspect.isclass(value) else type(value)
    if kind is cj.MeteredSavings:  # What it has from a DataFrame changes with pandas.
        return dict.fromkeys(sorted(set(names) - set(dir(kind.__base__))))
    names += [name for name in ("__call__", "__len__") if name in dir(kind)]
    found = {name: inspect.getattr_static(value, name, None) for name in names}
    return {n: _parameters(m) if inspect.isfunction(m) else None for n, m in found.items()}


def _results():
    """An instance of each kind of result, by the expression that gives it."""
    fit = cj.load(FIXTURES / "format-1" / "full.nc")
    table = cj.design({"a": (0, 1)}, 4)
    looped, faulty = (cj.load(FIXTURES / p) for p in ("format-2/looped.nc", "format-3/faulty.nc"))
    return {
        "fleet": cj.load(FIXTURES / "format-4" / "fleet.nc"),
        "fit.corrected": faulty.corrected,
        "fit.expected_rmse": fit.expected_rmse,
        "fit.search": looped.search,
        "fit.verification": looped.verification,
        "Ensemble()": cj.Ensemble(table, table.to_numpy()),
        "fit.measured": fit.measured,
        "fit.emulator": fit.emulator,
        "fit.log_density": fit.log_density,
        "fit.log_likelihood": fit.log_likelihood,
        "fit.discrepancy_log_density": fit.discrepancy_log_density,
        "fit.mode": fit.mode,
        "fit.log10_evidence": fit.log10_evidence,
        "fit.warnings[0]": cj.load(FIXTURES / "format-1" / "paper.nc").warnings[0],
        "fit.predict()": fit.predict(),
        "fit.derive()": fit.derive(lambda p: p["a"], count=20),
        "fit.sobol()": fit.sobol(),
        "fit.evidence_gradient()": fit.evidence_gradient(),
        "ais()": cj.ais(lambda x: -x @ x, 1, ess=100),
    }


def names():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for module in (cj, plots, reference, testbox):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_users = callable(value) and value not in RESULTS
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = _parameters(value) if made_by_users and not is_error else None
            if inspect.isclass(value) and not is_error:
                found |= {f"{path}.{key}": each for key, each in _members(value).items()}
    for path, value in _results().items():
        found |= {f"{path}.{key}": each for key, each in _members(value).items()}
    return found


def flags():
    """Every flag and argument of every command."""
    parser = _cli._parser()
    commands = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}".strip(): {
            "kind": type(action).__name__,
            "type": getattr(action.type, "__name__", None),
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, each in {"": parser, **commands.choices}.items()
        for action in each._actions
        for flag in action.option_strings or [action.dest]
    }


def _fleet_values(fleet):
    tables = {"summary": fleet.summary(), "population": fleet.population}
    tables |= {"members": fleet.members.astype(str)[["status", "readings", "warnings"]]}
    found = {f"{title} {k}": column for title, t in tables.items() for k, column in t.items()}
    found["evidence"] = [fleet.log10_evidence.estimate, fleet.log10_evidence.se]
    return {key: np.ravel(np.array(value, object)).tolist() for key, value in found.items()}


def values(fit):
    """What a user reads from a loaded fit or fleet, by name."""
    if isinstance(fit, cj.Fleet):
        return _fleet_values(fit)

    def by_series(value):
        return value if isinstance(value, dict) else {"": value}

    z = fit.summary()["mean"].to_numpy()
    found = {
        "method": [fit.method],
        "evidence": [fit.log10_evidence.estimate, fit.log10_evidence.se, fit.ess],
        "warnings": [part for w in fit.warnings for part in (w.code, w.message, w.figure)],
        "draws": fit.sample(5).to_numpy(),
        "rmse": list(by_series(fit.rmse).values()),
    }
    tables = {"summary": fit.summary(), "attribution": fit.attribution, "effects": fit.effects}
    tables |= {"suspect": fit.suspect[["step", "value", "reason"]]}
    tables |= {"corrected": fit.corrected.summary()} if fit.corrected else {}
    tables |= {f"prediction {k}": p.table for k, p in by_series(fit.predict()).items()}
    for title, table in tables.items():
        found |= {f"{title} {name}": column for name, column in table.items()}
        found[f"{title} index"] = list(map(str, table.index))
    with jax.enable_x64(True):
        found["log density"] = [float(fit.log_density(z))]
        found |= {f"emulator {k}": v for k, v in by_series(fit.emulator(z)).items()}
        for key, density in by_series(fit.discrepancy_log_density).items():
            found[f"discrepancy {key}"] = [density and float(density(np.array([4.0, -2, -1, -3])))]
    return {key: np.ravel(np.array(value, object)).tolist() for key, value in found.items()}


def _write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    _write(folder / "names.json", names())
    _write(folder / "flags.json", flags())
    for path in map(Path, sys.argv[2:]):
        _write(folder / f"{path.stem}.json", values(cj.load(path)))
