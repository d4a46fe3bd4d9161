"""A fleet's warnings. Each member's own are in its row, and here they are only counted."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calibro_jax._errors import Notice
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.fleet.tables import series_errors

_NAMED = 3  # members in a warning
_BIASED = 0.05  # of the fleet's total: Guideline 14's limit for bills
_MEMBER_BIASED = 0.2  # of its own total, which a member that leans on the others need not keep
_NOTABLE_COMMON = 0.05  # of the errors' variance
_AT_THE_EDGE = 1.96  # prior sds: the typical member then lies in the outer fortieth of its prior


def _some(model: FleetModel, rows: Sequence[int]) -> str:
    shown = ", ".join(repr(model.labels[row]) for row in rows[:_NAMED]) + ", ..." * (
        len(rows) > _NAMED
    )
    return f"{len(rows)} of the {len(model.labels)} members ({shown})"


def _of_members(model: FleetModel) -> Iterator[Notice]:
    if failed := sorted(model.reasons):
        message = (
            f"{_some(model, failed)} could not be fitted. Of the first: "
            f"{model.reasons[failed[0]]} `fleet.members` has every reason."
        )
        yield Notice("members_failed", message, float(len(failed)))
    by_code = defaultdict(dict)  # type: ignore[var-annotated]
    for row in sorted(model.notes.keys() - model.reasons.keys()):
        for notice in model.notes[row]:
            by_code[notice.code].setdefault(row, notice.message)
    for code, own in by_code.items():
        yield Notice(
            code,
            f"This concerns {_some(model, list(own))}. Of the first: {next(iter(own.values()))}",
            float(len(own)),
        )


def _of_the_whole(model: FleetModel) -> Iterator[Notice]:
    count, total, miss, square = series_errors(model)[:, model.rows[model.belongs]]
    for index, name in enumerate(model.names):
        scale = np.abs(total[:, index]).sum()
        # A sum of bills is wanted for itself, so it matters whether or not chance explains its miss.
        bias, chance = miss[:, index].sum(), 3 * np.linalg.norm(miss[:, index])
        chance *= not model.series[index].settings.summed
        if (
            abs(bias)
            > max(_BIASED * scale, chance, 0.1 * np.sqrt(square[:, index] @ count[:, index]))
            and scale
        ):
            message = (
                f"Over the whole fleet, the fitted {name!r} is {abs(bias) / scale:.0%} "
                f"too {'low' if bias > 0 else 'high'}, so "
                "totals and savings will be off too. Check the units, widen the priors "
                "that members lie at the edge of, and compare with pool=False."
            )
            yield Notice("misses_total", message, float(bias / scale))
    if model.population is None:
        return
    for name, mean in zip(model.priors.names, model.population.coefficients[:, 0].mean(0)):
        if abs(mean) > _AT_THE_EDGE:
            message = (
                f"The typical member's {name!r} lies at the "
                f"{'upper' if mean > 0 else 'lower'} edge of its prior, so it "
                "may lie beyond, and the other parameters may be making up for that. Widen the prior."
            )
            yield Notice("population_at_bound", message, float(mean))
    if model.common_error > _NOTABLE_COMMON:
        named = not any(each.settings.kind != "named" for each in model.series)
        allowed = (
            "Savings allow for that, but under a named likelihood the "
            'population\'s intervals do not: try likelihood="auto"'
            if named
            else "The intervals of the population and of savings allow for that"
        )
        message = (
            f"About {model.common_error:.0%} of the variance of their errors "
            "is common to the members, as under weather that was "
            "not the real one, so more members do not average it out. "
            f"{allowed}. `fleet.attribution` may name the cause."
        )
        yield Notice("common_errors", message, model.common_error)


def _with_missed_totals(model: FleetModel) -> FleetModel:
    """With a note on each member whose fitted bills are far from adding up to its own."""
    _, total, miss, _ = series_errors(model)
    summed, notes = np.array([each.settings.summed for each in model.series]), dict(model.notes)
    missed = summed & (np.abs(miss) > _MEMBER_BIASED * np.abs(total)) & (total != 0)
    for row, index in np.argwhere(missed).tolist():
        share = miss[row, index] / abs(total[row, index])
        message = (
            f"Its fitted {model.names[index]!r} adds up to {abs(share):.0%} too "
            f"{'little' if share > 0 else 'much'}, so its saving will be off too. Check its "
            "unit and its inputs. If they are wrong, mend them and fit the fleet again."
        )
        notes[row] = (*notes.get(row, ()), Notice("poor_fit", message, float(share)))
    return replace(model, notes=notes)


def with_warnings(model: FleetModel) -> FleetModel:
    """The model with every warning that its results call for."""
    model = _with_missed_totals(model)
    return replace(
        model,
        notices=tuple(dict.fromkeys((*_of_the_whole(model), *model.notices, *_of_members(model)))),
    )


def savings_notices(
    model: FleetModel, each: str = "Check each member's own saving, by `by_member=True`."
) -> tuple[Notice, ...]:
    """A warning if the fleet's saving counts doubtful members, lacks some, or rests on a model with a known fault."""
    apart = [row for row, place in model.places.items() if not model.belongs[place]]
    parts = [f"It includes {_some(model, apart)}, which were set apart."] * bool(apart)
    parts += [f"It leaves out {_some(model, sorted(model.reasons))}, which failed."] * bool(
        model.reasons
    )
    if causes := [cause.name for cause in model.causes if cause.confirmed]:
        parts.append(
            f"Their errors go with {', '.join(causes)}, so the interval may be too narrow."
        )
    message = f"The fleet's saving is in doubt. {' '.join(parts)} {each}"
    return (
        (Notice("doubtful_savings", message, float(len(apart) + len(model.reasons))),)
        if parts
        else ()
    )
