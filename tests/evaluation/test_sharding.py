import socket
import subprocess
import sys
from pathlib import Path

PROGRAM = Path(__file__).with_name("sharded_program.py")


def outputs(*argument_lists):
    processes = [
        subprocess.Popen([sys.executable, PROGRAM, *map(str, a)], stdout=subprocess.PIPE, text=True)
        for a in argument_lists
    ]
    try:
        return [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices_give_the_same_results():
    assert "6 agree on 4 devices" in outputs([4])[0]


def test_two_processes_give_the_same_results():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for output in outputs([1, 0, port], [1, 1, port]):
        assert "4 agree on 2 devices" in output
