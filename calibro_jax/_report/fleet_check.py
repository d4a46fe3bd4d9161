"""What was understood of a fleet's tables, for a terminal and as a page."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice, printable
from calibro_jax._report.member_list import member_list, sorting_script
from calibro_jax._report.templating import template
from calibro_jax._report.text import bullets

_NAMED = 10  # members whose reasons a terminal shows


def _span(measured: Measurements) -> tuple[Any, Any]:
    if measured.periods is not None:
        return measured.periods.left[0], measured.periods.right[-1]
    return (None, None) if measured.time is None else (measured.time[0], measured.time[-1])


def _spelled(time: Any) -> str:
    return "" if time is None else str(time).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class CheckedFleet:
    """A fleet study as it was read."""

    title: str
    measured: Mapping[str, dict[str, Measurements] | InputError]
    inputs: pd.DataFrame
    models: Sequence[str]
    warnings: Sequence[Notice]
    notes: Sequence[str]

    @cached_property
    def reasons(self) -> dict[str, str]:
        """Why each member that cannot be used cannot."""
        return {
            name: str(each) for name, each in self.measured.items() if isinstance(each, InputError)
        }

    @cached_property
    def series(self) -> dict[str, dict[str, Measurements]]:
        """By series, and then by member."""
        found: dict[str, dict[str, Measurements]] = {}
        for member, own in self.measured.items():
            for name, each in own.items() if isinstance(own, dict) else ():
                found.setdefault(name, {})[member] = each
        return found

    @cached_property
    def remarks(self) -> dict[str, list[Notice]]:
        """The warnings about each member's readings."""
        return {
            member: [notice for each in own.values() for notice in each._notices]
            for member, own in self.measured.items()
            if isinstance(own, dict)
        }


def _headline(checked: CheckedFleet) -> str:
    count, lost = len(checked.measured), len(checked.reasons)
    return (
        f"{count - lost:,} of the {count:,} members can be used."
        if lost
        else f"All {count:,} members were read."
    )


def _describe_series(name: str, members: Mapping[str, Measurements]) -> str:
    every = list(members.values())
    counts, spans = [np.isfinite(each.observed).sum() for each in every], list(map(_span, every))
    first, kinds = every[0], Counter(each.unit or "no stated unit" for each in every)
    text = f"{name}: {sum(counts):,} readings of {len(every):,} members, {min(counts):,} to {max(counts):,} each"
    if (
        spans[0][0] is not None
        and len({(type(a), getattr(a, "tz", None) is None) for a, _ in spans}) == 1
    ):
        text += (
            f", from {_spelled(min(a for a, _ in spans))} to {_spelled(max(b for _, b in spans))}"
        )
    text += (
        ", in "
        + " and ".join(unit + f" ({n:,} members)" * (len(kinds) > 1) for unit, n in kinds.items())
        + "."
    )
    text += f" Each is a {first.aggregate} over its period." * (first.periods is not None)
    return text + f" Boundary conditions: {', '.join(first.boundary)}." * bool(first.boundary)


def _lines(checked: CheckedFleet) -> list[str]:
    usable = checked.inputs.drop(index=list(checked.reasons))
    spans = [
        f"{name} ({column.min():.4g} to {column.max():.4g})" for name, column in usable.items()
    ]
    lines = [_describe_series(name, members) for name, members in checked.series.items()]
    return lines + [f"Numbers that are known of the members: {', '.join(spans)}."] * bool(spans)


def _warnings(checked: CheckedFleet) -> list[tuple[str, str]]:
    by_code: dict[str, dict[str, str]] = {}
    for member, own in checked.remarks.items():
        for notice in own:
            by_code.setdefault(notice.code, {}).setdefault(member, notice.message)
    return [(each.code, each.message) for each in checked.warnings] + [
        (
            code,
            f"This is about {len(own):,} of the members. Of {next(iter(own))!r}: {next(iter(own.values()))}",
        )
        for code, own in by_code.items()
    ]


def describe_fleet_check(checked: CheckedFleet) -> str:
    """For a terminal."""
    lost = [f"{name}: {reason}" for name, reason in list(checked.reasons.items())[:_NAMED]]
    lost += [f"And {len(checked.reasons) - _NAMED:,} more."] * (len(checked.reasons) > _NAMED)
    parts = [
        *bullets(f"{_headline(checked)} Nothing was fitted.", _lines(checked)),
        *bullets("Members that cannot be used", lost),
        *bullets("The models", list(checked.models)),
        *bullets("Warnings", [f"[{code}] {message}" for code, message in _warnings(checked)]),
        *bullets("How the files were read", list(checked.notes)),
    ]
    return printable("\n\n".join(parts))


def _table(checked: CheckedFleet) -> pd.DataFrame:
    order = sorted(
        checked.measured,
        key=lambda name: (name not in checked.reasons, not checked.remarks.get(name)),
    )
    parts = [
        pd.Series(
            {name: "failed" if name in checked.reasons else "read" for name in order}, name="status"
        )
    ]
    for name, members in checked.series.items():
        rows = [
            (
                np.isfinite(each.observed).sum(),
                np.nanmean(each.observed),
                each.unit or "",
                *map(_spelled, _span(each)),
            )
            for each in members.values()
        ]
        titles = [
            f"{name}: " * (len(checked.series) > 1) + each
            for each in ("readings", "mean", "unit", "from", "to")
        ]
        parts.append(pd.DataFrame(rows, list(members), titles))
    remarks = {
        name: " ".join(each.message for each in own) for name, own in checked.remarks.items()
    }
    parts += [checked.inputs, pd.Series(remarks | checked.reasons, name="reason")]
    return pd.concat([each.reindex(order) for each in parts], axis=1)


def render_fleet_check(checked: CheckedFleet) -> str:
    """``check.html``."""
    return template("fleet_check.html").render(
        title=checked.title,
        script=sorting_script(),
        headline=_headline(checked),
        lines=_lines(checked),
        warnings=_warnings(checked),
        members=member_list(_table(checked)),
        models=checked.models,
        notes=checked.notes,
    )
