import pandas as pd

import calibro_jax as cj
from calibro_jax._reading.runs import read_parameters
from calibro_jax._reading.settings import TableSettings


def test_formulas_stay_text_in_a_csv_and_read_back(tmp_path):
    cj.write_csv(
        pd.DataFrame({"=1+1": [-1.5, 2.5], "b": [0.5, 1.5]}, pd.Index(["@x", "+y"], name="run")),
        tmp_path / "t.csv",
    )
    assert (tmp_path / "t.csv").read_text() == "run,'=1+1,b\n'@x,-1.5,0.5\n'+y,2.5,1.5\n"
    assert list(read_parameters(tmp_path / "t.csv", TableSettings(), [])) == ["=1+1", "b"]
