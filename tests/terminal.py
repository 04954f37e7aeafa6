"""A pseudo-terminal to stand as a process's stderr."""

import os
import select
from contextlib import contextmanager

import pytest


class Screen:
    def __init__(self, descriptor):
        self.descriptor, self.text = descriptor, ""

    def read_until(self, wanted):
        while wanted not in self.text:
            assert select.select([self.descriptor], [], [], 200)[0], self.text
            self.text += os.read(self.descriptor, 4096).decode(errors="replace")
        return self.text


@contextmanager
def terminal():
    ours, theirs = pytest.importorskip("pty").openpty()
    pytest.importorskip("termios").tcsetwinsize(theirs, (24, 100))
    try:
        yield Screen(ours), theirs
    finally:
        os.close(ours)
        os.close(theirs)
