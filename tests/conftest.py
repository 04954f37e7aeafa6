import json
import subprocess
import sys
from typing import NamedTuple

import pytest
from hypothesis import settings

from cmlapp_agents import train
from cmlapp_experiments.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=300)
settings.load_profile("seeded")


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
