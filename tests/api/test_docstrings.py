"""What `help` and the API reference say of each public name."""

import inspect
import re

import pandas as pd

import calibro_jax as cj
from calibro_jax import plots, reference, testbox


def public_callables():
    for module in (cj, plots, testbox, reference):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield value
            elif inspect.isclass(value) and not issubclass(value, Exception):
                borrowed = dir(pd.DataFrame) if issubclass(value, pd.DataFrame) else []
                for key in set(dir(value)) - set(borrowed):
                    member = inspect.getattr_static(value, key)
                    member = getattr(member, "fget", getattr(member, "func", member))
                    if inspect.isfunction(member) and (key == "__call__" or key[0] != "_"):
                        yield member


def test_nothing_public_returns_any():
    returned = {f.__qualname__: f.__annotations__["return"] for f in public_callables()}
    assert len(returned) > 60
    assert not [name for name, kind in returned.items() if re.search(r"\bAny\b", str(kind))]


def test_each_function_explains_its_arguments_and_result_and_has_an_example():
    lacking = []
    for function in public_callables():
        text, parameters = (
            function.__doc__ or "",
            set(inspect.signature(function).parameters) - {"self"},
        )
        is_method = "." in function.__qualname__
        wanted = ["."]
        # A class explains its own call, and the reference's methods are its equations.
        if (
            parameters
            and function.__name__ != "__call__"
            and not (is_method and "reference" in function.__module__)
        ):
            wanted += [f"{name}: " for name in parameters] + [">>> "]
            wanted += ["Returns:"] * (function.__annotations__["return"] is not None)
        lacking += [(function.__qualname__, part) for part in wanted if part not in text]
    assert not lacking


def test_each_class_has_an_example():
    classes = [value for name in cj.__all__ if inspect.isclass(value := getattr(cj, name))]
    assert not [c for c in classes if not issubclass(c, Exception) and ">>> " not in c.__doc__]
