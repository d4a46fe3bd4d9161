"""Time zones as text that reads back with the same offsets, whichever library made them."""

import datetime
import re
import zoneinfo
from collections.abc import Iterator

import pandas as pd


def zone_name(time: pd.DatetimeIndex) -> str | None:
    """A name for `with_zone` that gives every one of these stamps its own wall-clock time.

    A zone that has none, such as the machine's own, gets that of a zone that agrees with it over
    the record. Failing that it is UTC, which keeps the instants.
    """
    if time.tz is None:
        return None
    instants, wall = time.tz_convert(None), time.tz_localize(None)

    def candidates() -> Iterator[str]:
        yield _readable(str(time.tz))
        yield _fixed_offset((wall[0] - instants[0]).total_seconds())
        yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)

    def agrees(name: str) -> bool:
        return with_zone(instants, name).tz_localize(None).equals(wall)

    return next(filter(agrees, candidates()), "UTC")


def with_zone(instants: pd.DatetimeIndex, name: str | None) -> pd.DatetimeIndex:
    """Stamps in UTC, with no zone attached, in the named zone. An unknown name leaves them in UTC."""
    if name is None:
        return instants
    try:
        return instants.tz_localize("UTC").tz_convert(_readable(name))
    except (KeyError, ValueError, TypeError, OSError):
        return instants.tz_localize("UTC")


def _fixed_offset(seconds: float) -> str:
    return str(datetime.timezone(datetime.timedelta(seconds=seconds)))


def _readable(printed: str) -> str:
    """What pandas calls a zone that dateutil or pytz prints so. Release 0.1 stored the printed form."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/\\]*[/\\]+)?([^/].*)'\)", printed):
        return "dateutil/" + re.sub(r"\\+", "/", found[1])
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", printed):
        return _fixed_offset(int(found[1]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", printed):
        return _fixed_offset(60 * int(found[1]))
    return "UTC" if printed.startswith(("tzutc(", "tzlocal(", "tzfile(")) else printed
