"""What the benchmarks share."""

import multiprocessing
import os
import platform
from pathlib import Path

import jax
import numpy as np

from calibro_jax._runtime import programs
from calibro_jax._runtime.threads import cores


def float64():
    """A context in which JAX computes in double precision."""
    return jax.enable_x64(True)


def hardware() -> str:
    """One line that says where a figure was measured."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    device = jax.devices()[0].device_kind
    return f"{cpu}, {cores()} cores, {device}, Python {platform.python_version()}, JAX {jax.__version__}"


def markdown(rows: list[dict]) -> str:
    """Rows as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def spread(values) -> str:
    """The median and the range."""
    return f"{np.median(values):.3g} ({np.min(values):.3g} to {np.max(values):.3g})"


def _own_core(counter) -> None:
    """Give each worker one core, before JAX sizes its thread pools."""
    if hasattr(os, "sched_setaffinity"):
        with counter.get_lock():
            available = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {available[counter.value % len(available)]})
            counter.value += 1


def _prepare_worker(counter) -> None:
    """A study makes hundreds of fits, so it repays optimising even the smallest programs."""
    _own_core(counter)
    options = programs._compiler_options
    programs._compiler_options = lambda optimised: options(True)


def in_processes(function, jobs) -> list:
    """Map over a process per core."""
    context = multiprocessing.get_context("spawn")
    with context.Pool(cores(), _prepare_worker, (context.Value("i", 0),)) as pool:
        return list(pool.imap(function, jobs))
