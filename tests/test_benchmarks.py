import pytest

from benchmarks import trust


def test_the_trust_studys_kept_seeds_belong_to_one_version_of_the_code(monkeypatch):
    before = trust.code_version()
    assert trust.code_version() == before
    monkeypatch.setattr(trust, "source_digest", lambda: "edited")
    assert trust.code_version() != before


@pytest.mark.slow
def test_a_seed_of_the_trust_study():
    rows = {row["case"]: row for row in trust.run_seed("catchment", "robust", 0)}
    for case in ("true model", "drift"):
        row = rows.pop(case)
        assert row["covered"] > 0.6 and not row["anything"] and not row["needless_wins"]
    assert rows.pop("two faults")["true_wins"]
    assert all(row["corrected_miss"] < row["plain_miss"] / 2 for row in rows.values())
    assert all(
        row["first"] and row["true_wins"] and row["rmse_ratio"] < 1.2 for row in rows.values()
    )
