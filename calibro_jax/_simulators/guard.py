"""Run as a script: start a program, and kill its process group if the runner goes away.

The runner holds this script's standard input open. However the runner ends, even by SIGKILL, the
input closes, so no simulator is ever orphaned. The first argument is ``once`` for a program that
reads nothing, or ``relay`` for a worker, which is passed that input.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading

_TASKKILL_SECONDS = 5  # It takes well under one.


def _watch(child: subprocess.Popen[bytes]) -> None:
    while (request := os.read(0, 1 << 16)) and child.stdin is not None:
        with contextlib.suppress(OSError):
            child.stdin.write(request)
            child.stdin.flush()
    if sys.platform == "win32":
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            command = ["taskkill", "/F", "/T", "/PID", str(child.pid)]
            subprocess.run(command, check=False, timeout=_TASKKILL_SECONDS)
        child.kill()  # If that failed, this at least ends the program itself.
    else:
        os.killpg(0, signal.SIGKILL)


def _main() -> int:
    relay, arguments = sys.argv[1] == "relay", sys.argv[2:]
    try:
        child = subprocess.Popen(arguments, stdin=subprocess.PIPE if relay else subprocess.DEVNULL)
    except OSError as error:
        print(f"{arguments[0]!r} could not be started: {error.strerror}.")
        return 127
    threading.Thread(target=_watch, args=(child,), daemon=True).start()
    status = child.wait()
    if status < 0:
        with contextlib.suppress(ValueError):
            print(f"The simulator was ended by {signal.Signals(-status).name}.")
        status = 128 - status
    if relay:  # A process that the worker forked may hold the pipe open, so its end is spelt out.
        print(f"\nstatus {status}")
    return status


if __name__ == "__main__":
    sys.exit(_main())
