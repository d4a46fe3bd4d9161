"""The API reference, from the docstrings."""

from pathlib import Path

import pdoc

import calibro_jax as cj

MADE_BY_USERS = ("Command", "EnergyPlus", "Ensemble", "Measurements")


def write(folder: Path) -> None:
    for name in cj.__all__:  # pdoc looks only at names that are already loaded.
        setattr(cj, name, getattr(cj, name))
    # What a private base class gives to a public one is documented with the latter.
    for simulator in (cj.Command, cj.EnergyPlus):
        simulator.run = simulator.run

    cj.__all__.sort(key=str.islower, reverse=True)  # the verbs first

    # Results are called and read, but made only by the library.
    for name, member in pdoc.doc.Module.from_name("calibro_jax").members.items():
        if isinstance(member, pdoc.doc.Class) and name not in MADE_BY_USERS:
            for key, part in member.members.items():
                if key == "__call__":
                    part.docstring += "\n@public"
                elif key == "__init__" or name == "DiscrepancyDensity" and part.kind == "variable":
                    part.docstring = "@private"

    pdoc.render.configure(
        docformat="google", show_source=False, footer_text=f"calibro_jax {cj.__version__}"
    )
    modules = ["calibro_jax", "calibro_jax.plots", "calibro_jax.testbox", "calibro_jax.reference"]
    pdoc.pdoc(*modules, output_directory=folder)
