"""One simulator process at a time: started without a shell, limited in time, and never left behind."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

LOG = "log.txt"
_GUARD = Path(__file__).with_name("guard.py")


class RunFailed(Exception):
    """This run gave no result. The others go on."""


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.stdin is not None:
        process.stdin.close()  # The guard takes this as its cue.
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


class Launcher:
    """Starts processes from any thread, and can end them all at once."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._lock = threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopped = False

    def run(self, arguments: Sequence[str], folder: Path) -> None:
        """Run in ``folder`` with its output in the log there. Raises `RunFailed`."""
        with open(folder / LOG, "ab") as log, self._lock:
            if self._stopped:
                raise RunFailed("It was interrupted.")
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", str(_GUARD), *arguments],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            self._running.add(process)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise RunFailed(f"It was stopped at its time limit of {self.timeout:g} s.") from None
        finally:
            with self._lock:
                _kill(process)  # Whatever it started goes with it.
                self._running.discard(process)
            process.wait()
        if status != 0:
            raise RunFailed(f"It exited with status {status}.")

    def stop(self) -> None:
        """End every process, and start no more."""
        with self._lock:
            self._stopped = True
            for process in self._running:
                _kill(process)


def end_of(path: Path, size: int = 1500) -> str:
    """The last lines of a text file, if it is there."""
    if not path.is_file():
        return ""
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()
