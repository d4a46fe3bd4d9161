"""Work on a Dask cluster, whose workers may die or have other code."""

import contextlib
import importlib
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any, TypeVar

from calibro_jax._errors import InputError

Key = TypeVar("Key")
# Seconds between looks for a result, and for workers, which costs a message to the scheduler.
_POLL_SECONDS, _LOOK_SECONDS = 0.01, 1.0
_QUIET_SECONDS = 3.0  # A worker that restarts is back sooner.


@contextlib.contextmanager
def dask_client(client: Any) -> Iterator[Any]:
    """A client as it is, or one for a scheduler's address that is closed afterwards."""
    if not isinstance(client, str):
        if client is not None:
            _check_workers(client)
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install this package with its `dask` extra."
        ) from None
    try:
        connected = Client(client, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client}: {error}") from error
    with connected:
        _check_workers(connected)
        yield connected


def _code_version() -> Callable[[], str]:
    """A function that travels by value, so that it runs on a worker with any version, or none."""

    def version() -> str:
        try:
            package = importlib.import_module("calibro_jax")
        except ImportError:
            return "no calibro_jax"
        digest = getattr(sys.modules.get("calibro_jax._version"), "source_digest", None)
        return f"calibro_jax {package.__version__}" + (f" (code {digest()})" if digest else "")

    return version


def _check_version(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{worker} has {theirs}, but this process has {ours}, so their results could differ. "
            "Install the same one on every worker, and restart them."
        )


def _check_workers(client: Any) -> None:
    for address, theirs in client.run(_code_version(), on_error="ignore").items():
        _check_version(f"The worker at {address}", theirs, _code_version()())


def _call(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    _check_version("A worker that joined later", _code_version()(), version)
    return function(*arguments)


def _wait(client: Any, ready: Callable[[], bool], patience: float) -> None:
    """For as long as the cluster has a worker, and for ``patience`` seconds without one."""
    seen = looked = time.monotonic()
    told = False
    while not ready():
        time.sleep(_POLL_SECONDS)
        if (now := time.monotonic()) - looked < _LOOK_SECONDS:
            continue
        looked = now
        if client.nthreads():
            seen, told = now, False
        elif now - seen > patience:
            raise InputError(
                f"The Dask cluster has had no worker for {patience:g} s. Start some, or raise `timeout` if they "
                "wait in a queue. What has finished is kept."
            )
        elif not told and now - seen > _QUIET_SECONDS:
            print(
                f"The Dask cluster has no worker. Waiting up to {patience:g} s for one.",
                file=sys.stderr,
            )
            told = True


def map_on_cluster(
    client: Any,
    function: Callable[..., Any],
    jobs: Mapping[Key, tuple[Any, ...]],
    patience: float = 3600.0,
) -> Generator[tuple[Key, Any], None, None]:
    """Each job's key and result as it ends. The result is None if every worker that took it died."""
    from distributed import KilledWorker, as_completed

    version, batch = _code_version()(), uuid.uuid4().hex
    keys = {
        client.submit(_call, version, function, *job, key=f"calibro-{batch}-{i}", priority=-i): key
        for i, (key, job) in enumerate(jobs.items())
    }
    try:
        ended = as_completed(list(keys), loop=client.loop)
        for _ in keys:
            _wait(client, ended.has_ready, patience)
            future = next(ended)
            try:
                result = future.result()
            except KilledWorker:
                result = None
            yield keys[future], result
    finally:
        client.cancel(list(keys))
