"""What is particular to one tracker or shop. It all stands in ``dialects.toml``, so that no reader needs a branch."""

import tomllib
from pathlib import Path

DIALECTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
