import csv
import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._reading.logs import SeriesSource, read_measurements
from calibro_jax._reading.runs import OutputSource, read_outputs, read_parameters
from calibro_jax._reading.settings import TableSettings

TIME = pd.date_range("2024-01-30 18:00", periods=12, freq="6h")
VALUES = np.random.default_rng(0).normal(0, 800, (12, 3)).round(2)
DATES = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%Y %H:%M",
]
DATES += ["%Y/%m/%d %H:%M", "%d-%b-%Y %H:%M", "%b %d, %Y %H:%M", "%Y%m%d%H%M"]
forms = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from([",", ";", "\t", " ", "|", "xlsx"]),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "missing": st.sampled_from(["", "NA", "NaN", "#N/A", "null", "-"]),
        "date": st.sampled_from(DATES),
        "index": st.sampled_from([None, "pandas", "R", "R unnamed"]),
        **dict.fromkeys(["title", "comment", "units", "empty", "shout", "quote"], st.booleans()),
    }
)


def write(path, names, rows, form):
    def spelled(value):
        if isinstance(value, pd.Timestamp):
            return value.strftime(form["date"])
        if np.isnan(value):
            return form["missing"] or "NA" * (form["delimiter"] == " ")
        return value if form["delimiter"] == "xlsx" else str(value).replace(".", form["decimal"])

    head = [[f" {name.upper()} " if form["shout"] else name for name in names]]
    head += [["[°C]"] * len(names)] * form["units"]
    body = [[spelled(value) for value in row] for row in rows]
    if form["index"]:
        unnamed = form["index"] == "R unnamed" and form["delimiter"] != "xlsx"
        head = [[""] * (not unnamed) + row for row in head]
        body = [[str(i + (form["index"] != "pandas")), *row] for i, row in enumerate(body)]
    lines = [["Logger-export"]] * form["title"] + [["#comment"]] * form["comment"] + head + body
    if form["empty"]:
        lines = [[], *lines[:-3], [], *lines[-3:], []]
    if form["delimiter"] == "xlsx":
        pd.DataFrame(map(pd.Series, lines)).to_excel(
            path.with_suffix(".xlsx"), header=False, index=False
        )
        return path.with_suffix(".xlsx")
    buffer, quoting = (
        io.StringIO(),
        csv.QUOTE_ALL if form["quote"] or form["delimiter"] == " " else csv.QUOTE_MINIMAL,
    )
    csv.writer(
        buffer, delimiter=form["delimiter"], lineterminator=form["newline"], quoting=quoting
    ).writerows(lines)
    path.write_bytes(buffer.getvalue().encode(form["encoding"]))
    return path


@settings(max_examples=150)
@given(forms)
def test_tables_in_random_forms_read_back(tmp_path_factory, form):
    folder, gappy = tmp_path_factory.mktemp("forms"), VALUES.copy()
    gappy[3, 1] = np.nan
    path = write(
        folder / "log.csv",
        ["time", "Ti", "Té", "wind"],
        [[t, *v] for t, v in zip(TIME, gappy)],
        form,
    )
    source = SeriesSource(
        "y", path, TableSettings(), ["Ti"], ["time"], {"Té": ["Té"], "wind": ["wind"]}
    )
    measured = read_measurements(source, (), [])
    assert measured.time.equals(TIME)
    np.testing.assert_array_equal(
        np.transpose([measured.observed, *measured.boundary.values()]), gappy
    )

    path = write(folder / "parameters.csv", ["alpha", "beta", "gamma"], VALUES, form)
    table = read_parameters(path, TableSettings(), [], ["alpha"])
    np.testing.assert_array_equal(table, VALUES)
    for matrix in (gappy, gappy.T):
        path = write(folder / "runs.csv", [f"V{i}" for i in range(matrix.shape[1])], matrix, form)
        found = read_outputs(OutputSource(path), pd.RangeIndex(12), TableSettings(), [])
        np.testing.assert_array_equal(found, gappy)


def read(tmp_path, text, lengths=(), **options):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return read_measurements(
        SeriesSource("y", tmp_path / "t.csv", TableSettings(**options)), lengths, []
    )


@pytest.mark.parametrize(
    "text, expected",
    [
        ("1.5\n2.5\n3.5\n", [1.5, 2.5, 3.5]),
        ("0\n1.5\n2.5\n", [1.5, 2.5]),
        ("# y\n1.5\n2.5e0\n3.5D+00\n", [1.5, 2.5, 3.5]),
        ("obs\n1,5\n2,25\n", [1.5, 2.25]),
        ("My logger\nobs\n°C\n1.5\n-9999\n\u22122\n", [1.5, np.nan, -2]),
        ('x\n"1,234.5"\n"7.25"\n', [1234.5, 7.25]),
        ("sep=;\ntime;y\n1;1.234,5\n2;2 000,5\n", [1234.5, 2000.5]),
        ("time y\n2024-01-01 23:00 1.5\n2024-01-01 24:00 2.5\n", [1.5, 2.5]),
        ("date,clock,y\n2024-01-01,23:00,1.5\n2024-01-02,00:00,2.5\nEnd of file\n", [1.5, 2.5]),
    ],
)
def test_spellings(tmp_path, text, expected):
    np.testing.assert_array_equal(read(tmp_path, text).observed, expected)


def test_an_empty_line_is_a_gap_only_where_the_length_needs_it(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "y\n1\n\n3\n", [3]).observed, [1, np.nan, 3])
    np.testing.assert_array_equal(read(tmp_path, "y\n1\n\n3\n", [2]).observed, [1, 3])


@pytest.mark.parametrize(
    "text, message, setting",
    [
        ("t,y\n01/02/2024,1.5\n02/02/2024,2.5\n", "day_first", {"day_first": True}),
        ("1,5\n2,5\n", "decimal", {"decimal": ","}),
        ('y\n"1,500"\n"2,500"\n', "decimal", {"decimal": ","}),
        ("t,y\n06/28 01:00,1.5\n06/28 02:00,2.5\n", "year", {"year": 2013}),
        ("y\n1.5\nbroken\n2.5\n", "line 3: 'broken'", {"missing": ("broken",)}),
    ],
)
def test_ambiguity_names_the_setting_that_settles_it(tmp_path, text, message, setting):
    with pytest.raises(cj.InputError, match=message):
        read(tmp_path, text)
    assert read(tmp_path, text, **setting).observed[[0, -1]].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "no data"),
        ("t,y\n2024-01-01,1\n2024-13-01,2\n", "line 3"),
        ("t,y\n2024-01-01,1.5\n2024-01-02,2,5\n2024-01-03,1.5\n", "line 3"),
        ("a b c\n1.5 2.5 3.5\n1.5 3.5\n1.5 2.5 3.5\n", "line 3"),
    ],
)
def test_damage_is_located(tmp_path, text, message):
    with pytest.raises(cj.InputError, match=message):
        read(tmp_path, text)


def test_a_huge_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    path.touch()
    os.truncate(path, 200 << 30)
    with pytest.raises(cj.InputError, match="limit is 256 MB"):
        read_parameters(path, TableSettings(), [])


def test_a_square_table_needs_runs_in(tmp_path):
    path, labels = tmp_path / "runs.csv", pd.RangeIndex(3)
    np.savetxt(path, VALUES[:3])
    with pytest.raises(cj.InputError, match="runs_in"):
        read_outputs(OutputSource(path), labels, TableSettings(), [])
    found = read_outputs(OutputSource(path, runs_in="columns"), labels, TableSettings(), [])
    np.testing.assert_array_equal(found, VALUES[:3].T)


def test_runs_are_matched_by_label_and_an_absent_one_has_failed(tmp_path):
    pd.DataFrame(VALUES, columns=["d", "b", "a"]).to_csv(tmp_path / "runs.csv", index=False)
    found = read_outputs(
        OutputSource(tmp_path / "runs.csv"), pd.Index(list("abcd")), TableSettings(), []
    )
    np.testing.assert_array_equal(found, [VALUES[:, 2], VALUES[:, 1], [np.nan] * 12, VALUES[:, 0]])


@pytest.mark.parametrize("in_rows", [False, True])
def test_runs_numbered_in_another_order_are_not_paired_by_position(tmp_path, in_rows):
    path, names = tmp_path / "runs.csv", [f"run{i + 1}" for i in range(12)]
    table = pd.DataFrame(VALUES, names, list("xyz")).sort_index()  # run1, run10, run11, ...
    (table if in_rows else table.T).to_csv(path)
    with pytest.raises(cj.InputError, match="run1, run10, run11.*column `run`"):
        read_outputs(OutputSource(path), pd.RangeIndex(12), TableSettings(), [])
    found = read_outputs(OutputSource(path), pd.Index(names), TableSettings(), [])
    np.testing.assert_array_equal(found, VALUES)


def test_a_column_of_remarks_is_passed_over_with_a_note(tmp_path):
    path, notes = tmp_path / "t.csv", []
    pd.DataFrame(VALUES, columns=list("abc")).assign(status="ok").to_csv(path, index=False)
    np.testing.assert_array_equal(read_parameters(path, TableSettings(), notes), VALUES)
    found = read_outputs(OutputSource(path), pd.RangeIndex(3), TableSettings(), notes)
    np.testing.assert_array_equal(found, VALUES.T)
    assert len(notes) == 2 and all("'status'" in note for note in notes)


def test_a_folder_with_a_file_per_run(tmp_path):
    for run in (1, 2, 3, 5, 6, 7):
        pd.DataFrame({"T": VALUES[:, 0] + run, "q": 1.5}, TIME)[: 5 if run == 2 else 12].to_csv(
            tmp_path / f"r{run:02}.csv"
        )
    outputs = read_outputs(
        OutputSource(tmp_path / "r{run:02d}.csv", "T"), pd.RangeIndex(7), TableSettings(), []
    )
    runs = cj.Ensemble({"k": np.arange(1, 8)}, outputs)
    assert runs.failed == (1, 3) and runs._times[None].equals(TIME)
    np.testing.assert_allclose(runs.outputs[:, 0] - VALUES[0, 0], runs.parameters["k"])


@pytest.mark.parametrize(
    "text, mark",
    [
        ("time,y\n0.0,1.5\n1.0,0.00\n2.0,2.5\n", "0"),
        ("time,y\n0,1.5\n1,-0.0\n2,2.5\n", "0"),
        ("time;y\n0;1,5\n1;0,00\n2;2,5\n", "0.0"),
        ("time;y\n0;1,5\n1;-9,90\n2;2,5\n", "-9,9"),
    ],
)
def test_a_numeric_mark_masks_any_spelling_of_it_but_not_the_time(tmp_path, text, mark):
    measured = read(tmp_path, text, missing=(mark,))
    np.testing.assert_array_equal(measured.observed, [1.5, np.nan, 2.5])
    assert list(measured.time) == [0, 1, 2]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("units", [[], [["-", "[type]", "m"]]])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_runs_that_are_mostly_words_are_all_read(tmp_path, delimiter, units, width):
    names, rows = ["glazing", "wall", "depth"], [["a", "brick", "0.5"], ["low e", "cob", "1.5"]] * 3
    path = tmp_path / "runs.csv"
    path.write_text("".join(delimiter.join(row[:width]) + "\n" for row in [names, *units, *rows]))
    table = read_parameters(path, TableSettings(), [], names[:width], names[:2])
    assert table.astype(str).to_numpy().tolist() == [row[:width] for row in rows]


def test_a_bad_number_beside_words_does_not_make_the_first_run_a_header(tmp_path):
    (path := tmp_path / "runs.csv").write_text("glazing,n,depth\na,1,about 2\nb,2,3\na,3,4\n")
    with pytest.raises(cj.InputError, match="line 2"):
        read_parameters(path, TableSettings(), [], ["n", "depth"], ["glazing"])
