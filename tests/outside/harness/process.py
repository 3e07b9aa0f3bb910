"""Outside programs: finding them, running them and waiting for them."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import pytest

PATIENCE = 60
# As it was before conftest.py took the proxy settings out. Only a package manager needs it.
USER_ENVIRONMENT = dict(os.environ)


class Child:
    """A program in the background. Its output goes to a file, so that a full pipe never stalls it."""

    def __init__(self, command, folder, env=None):
        self.command = [str(word) for word in command]
        handle, name = tempfile.mkstemp(prefix=f"{Path(self.command[0]).name}-", suffix=".log", dir=folder)
        self._log = Path(name)
        with open(handle, "wb") as log:
            self.process = subprocess.Popen(
                _dying_with_us() + self.command,
                cwd=folder,
                env=clean_environment(folder, env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        self.pid = self.process.pid
        self._stopped = False

    @property
    def output(self):
        """Standard output and standard error so far, together."""
        return self._log.read_text(errors="replace")

    def wait_until(self, condition, what, timeout=PATIENCE):
        """Like `wait_for`, but gives up as soon as the program has ended."""

        def check():
            status = self.process.poll()
            result = condition()
            assert result or status is None, f"{self.command[0]} exited with {status} before {what}:\n{self.output}"
            return result

        return wait_for(check, what, timeout)

    def wait_for_port(self, port):
        self.wait_until(lambda: is_listening(port), f"port {port} is open")

    def signal(self, number):
        self.process.send_signal(number)

    def wait(self, timeout=PATIENCE):
        return self.process.wait(timeout)

    def stop(self, grace=5):
        """Ends the program and all that it started, and returns its exit status."""
        if not self._stopped:
            self._stopped = True
            self.signal(signal.SIGTERM)
            self.signal(signal.SIGCONT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.wait(grace)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        return self.wait()


def _dying_with_us():
    """Covers a crash of pytest itself. The signal follows the starting thread, so only the main one may ask for it."""
    possible = threading.current_thread() is threading.main_thread() and shutil.which("setpriv")
    return ["setpriv", "--pdeathsig", "TERM", "--"] if possible else []


def clean_environment(home, extra=None):
    """No proxy setting, cloud credential or dotfile of whoever runs the tests reaches a child."""
    kept = {name: os.environ[name] for name in ("PATH", "NODE_PATH") if name in os.environ}
    fixed = {"HOME": home, "LANG": "C.UTF-8", "AWS_EC2_METADATA_DISABLED": "true", "DO_NOT_TRACK": "1"}
    return {name: str(value) for name, value in (kept | fixed | (extra or {})).items()}


def cargo(*arguments, cwd):
    done = subprocess.run([need("cargo"), *arguments], cwd=cwd, env=USER_ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def need(tool):
    """The path of a program. Without it the test is skipped; in CI, where nothing may be missing, it fails."""
    return shutil.which(tool) or missing(tool)


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def wait_for(condition, what="the condition holds", timeout=PATIENCE):
    """Polls until `condition()` is truthy, and returns that value."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up after {timeout} s of waiting until {what}"
        time.sleep(0.05)
    return result


def free_port():
    """For a program that cannot listen on port 0 and say which port it got."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
