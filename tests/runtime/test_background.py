"""Work beside the main thread."""

import threading
import time

import pytest

from calibro_jax._runtime import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


def test_its_error_reaches_whoever_waits():
    with threads.in_background(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()


def test_an_interruption_ends_it_and_the_threads_that_it_started():
    started, finished = threading.Event(), []

    def work(_):
        started.set()
        for _ in range(3000):
            threads.stop_if_abandoned()
            time.sleep(0.01)
        finished.append(True)

    with (
        pytest.raises(KeyboardInterrupt),
        threads.in_background(lambda: threads.on_every_core(work, range(2))),
    ):
        started.wait()
        raise KeyboardInterrupt
    assert not finished
    assert threads.on_every_core(lambda _: threads.stop_if_abandoned(), range(2)) == [None] * 2
