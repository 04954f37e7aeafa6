import gc
import json
import subprocess
import sys
from collections import defaultdict
from typing import NamedTuple

import pytest
from hypothesis import settings

from cmlapp_agents import train
from cmlapp_experiments.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=300)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # torch and numba keep millions of objects, which each full collection looks through


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `quick_cases`, the other cases are slow."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick_cases"):
            cases[item.path, item.originalname].append(item)
    for group in cases.values():
        quick = group[0].get_closest_marker("quick_cases").args
        for index, item in enumerate(group):
            if index not in quick and item.callspec.id not in quick:
                item.add_marker(pytest.mark.slow)


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cmlapp(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as leaving:
            main(list(map(str, arguments)))
        return Finished(leaving.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def python(tmp_path):
    """Run a script in a new process, and return what it prints."""

    def run(code, *arguments, **options):
        script = tmp_path / "script.py"
        script.write_text(code, encoding="utf-8")
        command = [sys.executable, script, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=400, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A folder with a briefly trained agent for the preset small."""
    return train("small", tmp_path_factory.mktemp("trained"), steps=40_000).folder
