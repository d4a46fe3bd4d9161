"""Draw the README's picture from the demo's fits: python docs/picture.py demo-output"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import calibro_jax as cj
from calibro_jax import plots

fits = {name: cj.load(Path(sys.argv[1]) / f"{name}.nc") for name in ("M1", "M2", "M3")}
figure, axes = plt.subplot_mosaic(
    "fc\nfc\nre", figsize=(11, 4.4), width_ratios=[1.7, 1], layout="constrained"
)
axes["r"].sharex(axes["f"])
plots.prediction(fits["M2"], [axes["f"], axes["r"]])
plots.attribution(fits["M2"], axes["c"]).set_title("Wind drives its error", loc="left")
plots.evidence(fits, axes["e"]).set_title("M3, which has a leak, wins", loc="left")
axes["f"].set_title("The sealed box, M2, misses", loc="left", pad=22)
axes["f"].label_outer()
axes["c"].set_xlabel("share explained (orange: confirmed)")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
