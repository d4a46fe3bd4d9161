"""Run as a script: start a program, and kill its process group if the runner goes away.

The runner holds this script's standard input open. However the runner ends, even by SIGKILL, the
input closes, so no simulator is ever orphaned.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading


def _watch(child: subprocess.Popen[bytes]) -> None:
    os.read(0, 1)
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(child.pid)], check=False)
    else:
        os.killpg(0, signal.SIGKILL)


def _main() -> int:
    try:
        child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL)
    except OSError as error:
        print(f"{sys.argv[1]!r} could not be started: {error.strerror}.")
        return 127
    threading.Thread(target=_watch, args=(child,), daemon=True).start()
    status = child.wait()
    if status < 0:
        with contextlib.suppress(ValueError):
            print(f"The simulator was ended by {signal.Signals(-status).name}.")
        return 128 - status
    return status


if __name__ == "__main__":
    sys.exit(_main())
