"""Running the installed command, and waiting on conditions."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

CBSM = str(Path(sys.executable).with_name("cbsm"))


def cbsm(*arguments, status=0, **options):
    """Run the installed command to its end, and check its exit status."""
    done = subprocess.run(
        [CBSM, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


@contextmanager
def interruptible(command, **options):
    """A process that Ctrl-C reaches. A shell's background job would pass on that it is ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(command, **options)
    finally:
        signal.signal(signal.SIGINT, inherited)
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, what="the condition", seconds=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result
