"""A simulator's processes: started without a shell, limited in time, and never left behind."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

LOG = "log.txt"
_GUARD = Path(__file__).with_name("guard.py")
# By default each process that uses JAX reserves three quarters of a GPU's memory, so a second finds too little.
_SHARING_A_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
_GUARD_SECONDS = 10  # twice what it waits for taskkill


class RunFailed(Exception):
    """This run gave no result. The others go on."""


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.stdin is not None:
        with contextlib.suppress(OSError):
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
        self._idle: list[subprocess.Popen[bytes]] = []
        self._stopped = False

    def _start(
        self, mode: str, arguments: Sequence[str], folder: Path | None, output: Any
    ) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._stopped:
                raise RunFailed("It was interrupted.")
            if mode == "relay" and self._idle:
                return self._idle.pop()
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", str(_GUARD), mode, *arguments],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                env=_SHARING_A_GPU | os.environ,
            )
            self._running.add(process)
            return process

    def _end(self, process: subprocess.Popen[bytes]) -> None:
        with self._lock:
            _kill(process)  # Whatever it started goes with it.
            self._running.discard(process)
        try:
            process.wait(_GUARD_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        if process.stdout is not None:
            process.stdout.close()

    def _out_of_time(self) -> RunFailed:
        return RunFailed(f"It was stopped at its time limit of {self.timeout:g} s.")

    def run(self, arguments: Sequence[str], folder: Path) -> None:
        """Run in ``folder`` with its output in the log there. Raises `RunFailed`."""
        with open(folder / LOG, "ab") as log:
            process = self._start("once", arguments, folder, log)
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise self._out_of_time() from None
        finally:
            self._end(process)
        if status != 0:
            raise RunFailed(f"It exited with status {status}.")

    def ask(self, worker: Sequence[str], folder: Path) -> None:
        """Have a worker make the run in ``folder``, and keep it for the next. Raises `RunFailed`.

        ``worker`` is the command that starts one. It is sent the folder as a line of JSON, and
        answers ``ready``, or ``spent`` if it must not be used again.
        """
        process, late = self._start("relay", worker, None, subprocess.PIPE), threading.Event()

        def give_up() -> None:
            late.set()
            _kill(process)

        timer, answer = threading.Timer(self.timeout, give_up), b""
        timer.start()
        try:
            answer = _answer(process, folder)
        finally:
            timer.cancel()
            timer.join()
            with self._lock:
                if kept := answer == b"ready" and not (late.is_set() or self._stopped):
                    self._idle.append(process)
            if not kept:
                self._end(process)
        if answer in (b"ready", b"spent"):
            return
        if late.is_set():
            raise self._out_of_time()
        if answer != b"status 0":
            raise RunFailed(f"It exited with {answer.decode()}." if answer else "It was ended.")

    def stop(self) -> None:
        """End every process, and start no more."""
        with self._lock:
            self._stopped = True
            idle, self._idle = self._idle, []
            for process in self._running:
                _kill(process)
        for process in idle:
            self._end(process)


def _answer(worker: subprocess.Popen[bytes], folder: Path) -> bytes:
    """The worker's answer, or its guard's last words. Anything else belongs in the run's log."""
    assert worker.stdin is not None and worker.stdout is not None
    with contextlib.suppress(OSError, ValueError):  # It has died or been stopped.
        worker.stdin.write(json.dumps(str(folder.resolve())).encode() + b"\n")
        worker.stdin.flush()
    for line in worker.stdout:
        if re.fullmatch(rb"ready|spent|status \d+", line.strip()):
            return line.strip()
        with open(folder / LOG, "ab") as log:
            log.write(line)
    return b""


def end_of(path: Path, size: int = 1500) -> str:
    """The last lines of a text file, if it is there."""
    if not path.is_file():
        return ""
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - size))
        return file.read().decode(errors="replace").strip()
