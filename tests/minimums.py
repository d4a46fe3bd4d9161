"""Prints constraints that hold pip to the oldest versions that pyproject.toml allows users."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for requirement in [*project["dependencies"], *extras["dask"], *extras["fmu"]]:
        name, oldest = re.fullmatch(r"([\w-]+)(?:\[.*])?>=([\d.]+)", requirement).groups()
        print(f"{name}=={oldest}")
    print("python-dateutil<3")  # pandas 2 misreads the time zones of later ones.
