"""A process that kills the model's programs if the command dies, even by `kill -9`.

It is run as a script, with the standard library alone. It reads lines `+pid` and `-pid` as programs
start and end. Its input ends when the command does, for whatever reason.
"""

import contextlib
import os
import signal
import subprocess
import sys


def kill(pid: int) -> None:
    """Kill a program that leads a process group, and all that it has started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        else:
            os.killpg(pid, signal.SIGKILL)


def main() -> None:
    running = set()
    for line in sys.stdin:
        if line.startswith("+"):
            running.add(int(line))
        else:
            running.discard(-int(line))
    for pid in running:
        kill(pid)


if __name__ == "__main__":
    main()
