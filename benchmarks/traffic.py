"""What passes between the host and the device during a fit."""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import jax

from calibro_jax._runtime.programs import Program


@dataclass
class Traffic:
    """The times of each call of a compiled program, and the bytes of each transfer."""

    calls: list = field(default_factory=list)
    sent: list = field(default_factory=list)
    fetched: list = field(default_factory=list)

    def busy(self) -> float:
        """The seconds in which at least one program was running."""
        total, until = 0.0, 0.0
        for start, end in sorted(self.calls):
            total, until = total + max(0.0, end - max(start, until)), max(until, end)
        return total


def _on_host(tree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))


@contextmanager
def watching():
    """Yields a `Traffic` that fills as programs run. Compiling counts as the host's, so warm up first."""
    traffic, call, put = Traffic(), Program._run, jax.device_put

    def watched_call(program, compiled, arguments):
        start = time.perf_counter()
        result = jax.block_until_ready(call(program, compiled, arguments))
        traffic.calls.append((start, time.perf_counter()))
        traffic.sent.append(_on_host(arguments))
        traffic.fetched.append(sum(leaf.nbytes for leaf in jax.tree.leaves(result)))
        return result

    def watched_put(tree, *rest, **options):
        if size := _on_host(tree):
            traffic.sent.append(size)
        return put(tree, *rest, **options)

    with (
        mock.patch.object(Program, "_run", watched_call),
        mock.patch.object(jax, "device_put", watched_put),
    ):
        yield traffic
