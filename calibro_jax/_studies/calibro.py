"""The files of the R package Calibro, as a study."""

from argparse import Namespace
from pathlib import Path

from calibro_jax._errors import InputError
from calibro_jax._reading.logs import SeriesSource
from calibro_jax._reading.runs import OutputSource
from calibro_jax._reading.settings import TableSettings
from calibro_jax._report.settings import ReportSettings
from calibro_jax._studies.study_file import Study, Variant


def _items(text: str | None, count: int | None, flag: str) -> list[str]:
    """A comma list, unless the whole of it names a file. An empty item skips its series."""
    if text is None:
        return [""] * (count or 0)
    items = [text] if Path(text).is_file() else [item.strip() for item in text.split(",")]
    if count is not None and len(items) != count:
        raise InputError(
            f"-o lists {count} series, but {flag} lists {len(items)}. Give one for each."
        )
    return items


def calibro_study(options: Namespace) -> Study:
    """From the flags of ``calibro-jax calibrate``."""
    observed = [Path(item) for item in _items(options.obs, None, "-o")]
    count = len(observed)
    names = [path.stem for path in observed]
    if len(set(names)) < count:
        names = [f"{name}_{index + 1}" for index, name in enumerate(names)]
    settings = TableSettings(
        options.encoding,
        options.delimiter,
        options.decimal,
        options.day_first,
        options.timezone,
        options.year,
        options.sheet,
        tuple(options.missing),
    )
    try:
        noise = [
            float(item) if item else None for item in _items(options.noise_sd, count, "--noise-sd")
        ]
    except ValueError as error:
        raise InputError(f"--noise-sd takes a number for each series: {error}.") from None
    series = tuple(
        SeriesSource(
            name,
            path,
            settings,
            boundary=None if conditions else {},
            boundary_path=Path(conditions) if conditions else None,
            angles=options.angle if conditions else (),
            noise_sd=sd,
        )
        for name, path, conditions, sd in zip(
            names, observed, _items(options.bc, count, "-b"), noise
        )
    )
    outputs = {
        n: OutputSource(Path(p), None, options.runs_in)
        for n, p in zip(names, _items(options.sims, count, "-s"))
    }
    return Study(
        ReportSettings(options.name),
        series,
        (Variant(options.name, options.inputs, outputs, settings),),
        [],
    )
