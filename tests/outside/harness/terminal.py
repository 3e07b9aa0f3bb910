"""A pseudo-terminal, for what a program does only when a person runs it."""

import os
import pty
import re
import select
import subprocess

from .process import clean_environment, need, wait_for


class Terminal:
    """A program whose controlling terminal the test types at."""

    def __init__(self, command, folder, env=None):
        self.keyboard, inside = pty.openpty()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), inside)
        command = [need("setsid"), "--ctty", *command]
        self.process = subprocess.Popen(command, cwd=folder, env=clean_environment(folder, env), **streams)
        self._inside, self._screen = inside, ""

    def expect(self, pattern):
        def found():
            while select.select([self.keyboard], [], [], 0)[0]:
                self._screen += os.read(self.keyboard, 4096).decode(errors="replace")
            return re.search(pattern, self._screen)

        return wait_for(found, f"the terminal shows {pattern}")

    def close(self):
        os.close(self._inside)
        os.close(self.keyboard)
        self.process.kill()
        self.process.wait()
