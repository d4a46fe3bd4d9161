"""`MeteredSavings`: a table with its details and its plot."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._results.metered.tables import SeriesSaving, stacked


class MeteredSavings(pd.DataFrame):
    """What `metered_savings` returns: a DataFrame with a row per series, and the attributes below.

    In its ``unit``, a row has the ``baseline`` and what was ``measured`` over so many ``days``, and of their difference
    the ``mean``, the ``sd``, a 95% interval from ``low`` to ``high``, and its ``share`` of the baseline. Three further
    savings each have a ``_low`` and a ``_high``: ``adjusted`` is without the `events`, ``typical`` is that in a
    typical year, if one was given, and ``regression`` is by a change-point regression.

    Example:
        >>> months = cj.metered_savings(fit, runs, measured).months
    """

    _metadata = ["_by_series"]  # noqa: RUF012
    _by_series: Mapping[str, SeriesSaving]

    @classmethod
    def _of(cls, found: Mapping[str, SeriesSaving]) -> "MeteredSavings":
        table = cls([each.row for each in found.values()], pd.Index(list(found), name="series"))
        table._by_series = dict(found)
        return table

    @property
    def months(self) -> pd.DataFrame:
        """The baseline, what was measured and the saving, by series and calendar month."""
        return stacked(self._by_series, "months")

    @property
    def cumulative(self) -> pd.DataFrame:
        """The same, summed from the start up to each of some times."""
        return stacked(self._by_series, "cumulative")

    @property
    def events(self) -> pd.DataFrame:
        """A row per event, dated as in `Fit.changes`, with the ``use`` that it added, its ``sd``, and its ``share`` of
        the baseline meanwhile."""
        parts = [each.events for each in self._by_series.values()]
        return pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)

    @property
    def by_member(self) -> pd.DataFrame | None:
        """For a fleet, the saving by series and member."""
        alone = next(iter(self._by_series.values())).members is None
        return None if alone else stacked(self._by_series, "members")

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings that were raised."""
        return tuple(dict.fromkeys(n for each in self._by_series.values() for n in each.notices))

    def _series(self, name: str | None) -> tuple[str, SeriesSaving]:
        found: Mapping[Any, SeriesSaving] = self._by_series
        if name is not None and name not in found:
            raise InputError(f"There is no saving of {name!r}. {did_you_mean(name, found)}")
        name = next(iter(found)) if name is None else name
        return name, found[name]
