"""A picture of the top of a report, for the docs. It needs Chromium."""

import os
import subprocess
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def screenshot(page: Path, name: str, height: int) -> None:
    quiet = ["--headless", "--disable-gpu", "--disable-background-networking", f"--user-data-dir={page.parent}"]
    shot = [f"--screenshot={DOCS / name}", f"--window-size=860,{height}", "--hide-scrollbars"]
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    subprocess.run(["chromium", *quiet, *shot, *as_root, page.as_uri()], check=True)
