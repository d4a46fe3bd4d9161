"""Write the API reference from the docstrings: python docs/api_reference.py FOLDER"""

import sys
from pathlib import Path

import pdoc

import calibro_jax as cj

for name in cj.__all__:  # pdoc looks only at names that are already loaded.
    setattr(cj, name, getattr(cj, name))
# What a private base class gives to a public one is documented with the latter.
for simulator in (cj.Command, cj.EnergyPlus):
    simulator.run = simulator.run

pdoc.render.configure(
    docformat="google", show_source=False, footer_text=f"calibro_jax {cj.__version__}"
)
modules = ["calibro_jax", "calibro_jax.plots", "calibro_jax.testbox", "calibro_jax.reference"]
pdoc.pdoc(*modules, output_directory=Path(sys.argv[1]))
