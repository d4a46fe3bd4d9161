import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from calibro_jax._report.record_figures import mark_left_out
from calibro_jax._screening.record import SUSPECT_REASONS, LeftOut, Record


@pytest.mark.parametrize(
    ("reading", "drawn", "legend"),
    [(12.0, 12.0, "set aside"), (999.0, 13.0, "set aside, some off the scale")],
)
def test_a_wild_reading_is_drawn_on_the_edge_and_the_legend_says_so(reading, drawn, legend):
    axes, time, rows = Figure().subplots(), pd.RangeIndex(5), np.array([2])
    axes.set_ylim(0, 10)
    suspect = LeftOut(None, min(SUSPECT_REASONS), rows, rows, time[rows], np.array([reading]))
    mark_left_out(axes, time, Record(left_out=(suspect,)))
    (line,) = axes.lines
    assert (line.get_xydata().tolist(), line.get_label()) == ([[2, drawn]], legend)
