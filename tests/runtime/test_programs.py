"""Compiled programs, in memory and on disk."""

import gc
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._emulator.kernels import correlation
from calibro_jax._runtime import program_cache, programs
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CALIBRO_JAX_CACHE", str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def compilations(monkeypatch):
    made, original = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: made.append(1) or original(*a))
    return made


def total(constant):
    """A new function each time, which only its content can identify."""
    with fitting():
        return float(Program(lambda x: x @ constant)(np.ones(len(constant))))


def test_a_new_process_compiles_nothing_and_gets_the_same_answer(plain):
    code = "import jax; jax.stages.Lowered.compile = None; from tests import conftest, toy; "
    code += "print(toy.calibrate().log10_evidence)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    assert printed.decode().strip() == str(plain.log10_evidence)


def test_a_users_program_is_known_by_every_one_of_its_constants(cache, compilations):
    constant = np.arange(200_000.0)
    edited = constant + (constant == 123_456)
    expected = [constant.sum(), constant.sum() + 1, constant.sum()]
    assert [total(each) for each in (constant, edited, constant.copy())] == expected
    assert len(compilations) == 2


def test_programs_that_read_different_arguments_are_told_apart(cache):
    one, two, three = np.arange(1.0, 4.0)
    with fitting():
        assert Program(lambda a, b: 2 * a)(one, two) == 2
        assert Program(lambda a, b: 2 * b)(one, two) == 4
        assert Program(lambda a, b, c: 2 * c)(one, two, three) == 6


def test_a_program_that_calls_back_into_python_is_not_kept(cache):
    for gain in (2, 3):
        with fitting():
            program = Program(lambda x, gain=gain: jax.pure_callback(lambda v: gain * v, x, x))
            assert program(np.ones(1, np.float32)) == gain
    assert not list(cache.glob("*"))


def test_a_damaged_entry_is_compiled_again(cache, compilations):
    total(np.arange(4.0))
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9] + b"damaged..")
    assert [total(np.arange(4.0)) for _ in range(2)] == [6, 6] and len(compilations) == 2


def test_the_cache_drops_what_was_used_least_recently(cache, compilations, monkeypatch):
    total(np.arange(4.0))
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 2.5 * next(cache.iterdir()).stat().st_size)
    for shift in (1, 0, 2, 0):
        time.sleep(0.02)  # a tick of the file system's clock
        total(np.arange(4.0) + shift)
    assert len(compilations) == 3 and len(list(cache.iterdir())) == 2


@pytest.mark.parametrize("why", ["turned off", "others can write", "not a folder"])
def test_a_cache_that_is_off_or_unsafe_is_not_used(why, cache, compilations, monkeypatch):
    total(np.arange(4.0))
    if why == "others can write":
        cache.chmod(0o777)
    else:
        monkeypatch.setenv("CALIBRO_JAX_CACHE", "" if why == "turned off" else __file__)
    assert total(np.arange(4.0)) == 6 and len(compilations) == 2


def test_other_code_shares_no_program_of_ours(cache, compilations, monkeypatch):
    points = np.eye(2)
    for source in (programs._SOURCE, programs._SOURCE, "edited"):
        monkeypatch.setattr(programs, "_kept", {})
        monkeypatch.setattr(programs, "_SOURCE", source)
        with fitting():
            Program(correlation)(points, points, np.ones(2))
    assert len(compilations) == 2


def test_what_is_compiled_ahead_is_what_a_fit_runs(runs, measured, fit, monkeypatch):
    ahead, called = set(), set()

    def spy(seen, method):
        def record(program, *arguments):
            shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
            seen.add((program.function, program.static, program.optimised, shapes))
            return method(program, *arguments)

        return record

    monkeypatch.setattr(Program, "compile_ahead", spy(ahead, Program.compile_ahead))
    for way in ("__call__", "of_last"):
        monkeypatch.setattr(Program, way, spy(called, getattr(Program, way)))
    cj.calibrate(runs, measured)
    assert len(ahead) == 7 and ahead <= called


@pytest.mark.parametrize(("kind", "rows"), [(np.float64, 20_000), (np.float32, 40_000)])
def test_the_last_rows_of_a_large_batch_are_right(kind, rows):
    generator = np.random.default_rng(0)
    matrix, batch = (generator.normal(size=(count, 3)).astype(kind) for count in (3, rows))
    squares = Program(jax.vmap(lambda m, row: ((m @ row) ** 2).sum(), (None, 0)))
    with fitting():
        found = squares(matrix, batch)
    np.testing.assert_allclose(found, np.sum((batch @ matrix.T) ** 2, axis=1), 1e-3, 1e-4)


def test_a_program_that_is_dropped_frees_its_machine_code(monkeypatch):
    monkeypatch.setenv("CALIBRO_JAX_CACHE", "")
    monkeypatch.setattr(programs, "_kept", {})
    monkeypatch.setattr(programs, "_MOST_KEPT", 2)
    gc.collect()
    before = len(jax.devices()[0].client.live_executables())
    with fitting():
        for size in range(3, 15):
            programs.Program(lambda x: x @ x)(np.ones(size))
    gc.collect()
    assert len(jax.devices()[0].client.live_executables()) <= before + 4
