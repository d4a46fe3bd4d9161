"""The quick reader of large tables gives what the ordinary one gives, in any dialect and with any flaw."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibro_jax import InputError
from calibro_jax._reading import wide_tables
from calibro_jax._reading.runs import OutputSource, read_outputs
from calibro_jax._reading.settings import TableSettings

RUNS, STEPS = 24, 40
VALUES = np.random.default_rng(0).normal(20, 5, (STEPS, RUNS)).round(4)
LABELS = pd.Index([f"run{k}" for k in range(RUNS)], name="run")
TABLE = pd.DataFrame(
    VALUES, pd.date_range("2024-03-01", periods=STEPS, freq="h", name="time"), LABELS
)
DIALECTS = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", ".")]
CELLS = ["", "NA", "nan", "-9999", "1e3", "oops", "1_0", '"7"', "1,234", "1.5", "°"]


def read(path, large, **options):
    notes = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wide_tables, "_LARGE", large)
        try:
            return read_outputs(OutputSource(path), LABELS, TableSettings(**options), notes), notes
        except InputError as error:
            return str(error), []


@pytest.mark.parametrize("delimiter, decimal", DIALECTS)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_regular_table_is_read_quickly_and_exactly(
    tmp_path, monkeypatch, delimiter, decimal, transposed
):
    table = TABLE.iloc[:, ::-1].copy()
    table.iloc[20, 12] = np.nan
    table = table.set_axis(table.index.strftime("%Y-%m-%dT%H:%M"))
    (table.T if transposed else table).to_csv(
        path := tmp_path / "outputs.csv", sep=delimiter, decimal=decimal, na_rep="NA"
    )
    monkeypatch.setattr(wide_tables, "Table", None)
    found = read(path, 0)[0]
    np.testing.assert_array_equal(found, table.to_numpy()[:, ::-1].T)
    assert found.columns.equals(TABLE.index)


@settings(max_examples=150)
@given(
    dialect=st.sampled_from(DIALECTS),
    shape=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    cell=st.tuples(st.sampled_from(CELLS), st.integers(0, 23), st.integers(0, 23)),
    line=st.sampled_from([None, None, "", "# a remark", "header", "again", "short", "Total"]),
    place=st.sampled_from([0, 3, 15, 99]),
    ending=st.sampled_from(["\n", "\r\n"]),
    missing=st.sampled_from([(), ("-9999", "oops")]),
)
def test_both_readers_agree(tmp_path_factory, dialect, shape, cell, line, place, ending, missing):
    (delimiter, decimal), (transposed, header, index) = dialect, shape
    text = (TABLE.T if transposed else TABLE).to_csv(
        sep=delimiter, decimal=decimal, header=header, index=index
    )
    lines = text.splitlines()
    cells = lines[cell[1]].split(delimiter)
    lines[cell[1]] = delimiter.join([*cells[: cell[2]], cell[0], *cells[cell[2] + 1 :]])
    added = {
        "header": lines[0],
        "again": lines[min(place, 20)],
        "short": delimiter.join(cells[:12]),
        "Total": delimiter.join(["Total", *cells[1:]]),
    }
    lines[place:place] = [] if line is None else [added.get(line, line)]
    path = tmp_path_factory.mktemp("wide") / "outputs.csv"
    path.write_bytes((ending.join(lines) + ending).encode())
    (quick, notes), (plain, own) = (read(path, large, missing=missing) for large in (0, np.inf))
    assert notes == own and type(quick) is type(plain)
    assert (
        quick == plain
        if isinstance(plain, str)
        else quick.equals(plain) and quick.attrs == plain.attrs
    )
