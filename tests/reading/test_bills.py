"""Bills and meter readings as utilities export them. All values are invented."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._reading.logs import read_measurements
from calibro_jax._studies.study_file import read_study

DAYS = np.array([29, 33, 28, 31, 30, 34, 27, 31])
READS = pd.Timestamp("2022-01-12") + pd.to_timedelta(np.cumsum([0, *DAYS]), "D")
KWH = np.array([1210.0, 1130, 760, 520, 330, 310, 270, 400])
BILLS = pd.DataFrame({"From": READS[:-1], "To": READS[1:], "Use (kWh)": KWH})
BARE = BILLS.rename(columns={"Use (kWh)": "Use"})
SUMS = 'aggregate = "sum"\n'
PERIODS = SUMS + 'start = "From"\nend = "To"\n'
USE = 'target = "Use"\n'


@pytest.fixture
def read(tmp_path):
    def read(table, keys):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "use.csv").write_text(text, "utf-8")
        model = '[models.m]\nparameters = "p.csv"\noutputs.use = "o.csv"'
        (tmp_path / "study.toml").write_text(
            f'[measurements.use]\nfile = "use.csv"\n{keys}\n{model}'
        )
        read.notes = []
        return read_measurements(read_study(tmp_path / "study.toml").series[0], (), read.notes)

    return read


def serial(dates):
    return (dates - pd.Timestamp("1899-12-30")).dt.days


def stacked(name, **further):
    other = BARE.assign(**{name: "electricity"}, Use=250, Units="MWh")
    return pd.concat([BARE.assign(**{name: "gas"}, Units="kWh"), other]).assign(**further)


def with_row(at, start, use):
    row = pd.DataFrame({"From": [start], "To": [start], "Use (kWh)": [use]})
    return pd.concat([BILLS[:at], row, BILLS[at:]])


CSV = BARE.to_csv(index=False)
EXPORTS = {
    "unit in a column": (BARE.assign(Unit="kWh"), PERIODS + USE),
    "unit after the cost": (BARE.assign(Cost=12.5, UOM="kWh"), PERIODS + USE),
    "units that change": (
        BARE.assign(Use=KWH / np.repeat([1, 1000], 4), Unit=np.repeat(["kWh", "MWH"], 4)),
        PERIODS + USE,
    ),
    "unit in a row": (CSV.replace("Use\n", "Use\n,,kWh\n"), PERIODS + USE),
    "unit above the header": ("Account,123\nUnit of measure,kWh\n\n" + CSV, PERIODS + USE),
    "fuels by date": (stacked("Fuel").sort_values("From"), PERIODS + 'target = "gas"'),
    "fuels in blocks": (stacked("Service type", Cost=12.5), PERIODS + 'target = "gas"'),
    "fuels under any name": (stacked("Type"), PERIODS + 'target = "gas"'),
    "read date and days": (BILLS.drop(columns="From").assign(Days=DAYS), SUMS + USE),
    "start and days": (BILLS.drop(columns="To").assign(**{"# of days": DAYS}), SUMS + USE),
    "days by name": (BILLS.drop(columns="From").assign(Tage=DAYS), SUMS + USE + 'days = "Tage"'),
    "day numbers": (
        BILLS.assign(From=serial(BILLS["From"]), To=serial(BILLS["To"])),
        PERIODS + USE,
    ),
    "closing bill": (with_row(8, READS[8], 0), PERIODS + USE),
    "empty bill between": (with_row(3, READS[3], 0), PERIODS + USE),
    "hash": ("#" + BILLS.to_csv(index=False), PERIODS + USE),
    "hash and space": ("# " + BILLS.to_csv(index=False), PERIODS + USE),
    "numbered rows": (BILLS.rename_axis("#").reset_index(), PERIODS + USE),
    "last second": (BILLS.assign(To=BILLS["To"] - pd.Timedelta("1s")), PERIODS + USE),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_bills(read, name):
    found = read(*EXPORTS[name])
    assert found.unit == "kWh" and found.observed == pytest.approx(KWH)
    assert list(found.periods.left) == list(READS[:-1]) and list(found.periods.right) == list(
        READS[1:]
    )


def test_a_bill_of_no_days_is_noted_or_refused(read):
    read(*EXPORTS["closing bill"])
    assert "line 10: a bill of no days" in " ".join(read.notes)
    with pytest.raises(cj.InputError, match="line 5: this bill has a use, but no days"):
        read(with_row(3, READS[3], 40), PERIODS + USE)


def test_a_unit_with_a_gloss_in_a_header(read):
    assert (
        read(BARE.rename(columns={"Use": "Use (kBtu (thousand Btu))"}), PERIODS + USE).unit
        == "kBtu (thousand Btu)"
    )


@pytest.mark.parametrize(
    "keys", ["", SUMS + 'start = ["DATE", "START TIME"]\nend = ["DATE", "END TIME"]']
)
@pytest.mark.parametrize("last", ["59min", "1h"])
def test_green_buttons_hours_are_hours(read, keys, last):
    hours = pd.date_range("2022-03-01", periods=48, freq="h")
    table = pd.DataFrame(
        {
            "TYPE": "Electric usage",
            "DATE": hours.strftime("%Y-%m-%d"),
            "START TIME": hours.strftime("%H:%M"),
            "END TIME": (hours + pd.Timedelta(last)).strftime("%H:%M"),
            "USAGE": np.arange(48) / 4,
            "UNITS": "kWh",
            "COST": "$0.12",
            "NOTES": "",
        }
    )
    head = 'Name,A. Customer\nAddress,"1 Main St, Town"\nAccount Number,123\nService,Service 1\n\n'
    found = read(head + table.to_csv(index=False), f'target = "USAGE"\n{keys}')
    assert found.unit == "kWh" and found.observed.tolist() == table["USAGE"].tolist()
    assert list(found._own_steps.left) == list(hours) and set(found._own_steps.length) == {
        pd.Timedelta("1h")
    }
    assert found._stamp == "start"


COUNT = 41000 + np.cumsum([0, *KWH])


def metered(readings, **options):
    return cj.Measurements(pd.Series(readings, READS), aggregate="cumulative", **options)


@given(st.integers(0, 8), st.sampled_from([0.0, 0.1, 10.0]))
def test_one_wrong_reading_of_a_meter_changes_no_amount(row, factor):
    readings = np.where(np.arange(9) == row, factor * COUNT, COUNT)
    if (row, factor) in ((0, 10.0), (8, 0.1)):  # as a meter that was replaced would read
        with pytest.raises(cj.InputError, match="runs backwards"):
            metered(readings)
        return
    found, true = metered(readings), pd.Series(COUNT, READS)
    known = np.isfinite(found.observed)
    expected = true[found.periods.right].to_numpy() - true[found.periods.left].to_numpy()
    assert known.sum() == 7 and found.observed[known] == pytest.approx(expected[known])
    assert [each.code for each in found._notices] == ["meter_reading"]


def test_a_meter_that_jumps_loses_that_period_and_a_new_one_none():
    jumped = COUNT + 50_000 * (np.arange(9) > 4)
    assert metered(jumped).observed == pytest.approx(
        np.where(np.arange(8) == 4, np.nan, KWH), nan_ok=True
    )
    assert metered(jumped, outliers="keep").observed[4] == KWH[4] + 50_000
    assert metered(COUNT - COUNT[0]).observed == pytest.approx(KWH) and not metered(COUNT)._notices


@pytest.mark.parametrize("months", [1, 2, 3, 12])
@pytest.mark.parametrize("stamped", ["first", "last", "next"])
def test_bills_of_several_months_last_until_the_next(months, stamped):
    edges = pd.date_range("2021-01-01", periods=7, freq=f"{months}MS")
    time = {"first": edges[:-1], "last": edges[1:] - pd.Timedelta("1D"), "next": edges[1:]}[stamped]
    found = cj.Measurements(
        pd.Series(1.0, time), aggregate="sum", stamp="end" if stamped == "next" else None
    )
    assert list(found.periods.left) == list(edges[:-1]) and list(found.periods.right) == list(
        edges[1:]
    )


@pytest.mark.parametrize("unit", ["kWh", None])
def test_a_mistyped_year_is_named_and_fills_no_memory(unit):
    time = pd.date_range("2024-01-01", periods=50, freq="s").append(
        pd.DatetimeIndex(["2204-01-01"])
    )
    with pytest.raises(cj.InputError, match="leaps from 2024-01-01 00:00:49 to 2204-01-01"):
        cj.Measurements(pd.Series(1.0, time), unit=unit).resample("5s")


def test_a_read_on_the_first_of_a_month_ends_its_bill(read):
    firsts = pd.date_range("2022-02-01", periods=8, freq="MS")
    measured = read(pd.DataFrame({"Read Date": firsts, "Therms": KWH}), SUMS + 'target = "Therms"')
    assert (measured.periods.right == firsts).all() and measured.periods.left[0].month == 1
    assert measured.unit == "Therms" and "each read was taken to end" in read.notes[0]


def test_a_unit_that_contradicts_the_header_is_noted(read):
    read(BILLS, PERIODS + USE + 'unit = "kwh"')
    assert not read.notes
    assert read(BILLS, PERIODS + USE + 'unit = "therm"').unit == "therm"
    assert "in kWh, but the study says therm" in read.notes[0]


def test_a_spoilt_first_row_among_columns_of_words_is_not_taken_for_units(read):
    table = BARE.assign(Type="Electric usage", Units="kWh", Cost="$12", Notes="").astype(str)
    table.loc[0, "Use"] = "about 1210"
    with pytest.raises(cj.InputError, match="line 2: 'about 1210' is not a number"):
        read(table[["Type", "From", "To", "Use", "Units", "Cost", "Notes"]], PERIODS + USE)
