"""Open a page in headless Chromium, and say what is wrong with it."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

NAMES = (os.environ.get("CMLAPP_BROWSER", "chromium"), "chromium-browser", "google-chrome", "chrome")
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
WIDTHS = (1280, 360)
# Our pages run no script, so another page holds them in frames and looks in.
INSPECTOR = """
<body>{frames}<script>
onload = async () => {{
  const faults = [];
  for (const frame of document.querySelectorAll("iframe")) {{
    const page = frame.contentDocument, fault = (what) => faults.push(`${{what}} at ${{frame.width}}`);
    if (!page.querySelector("h1")) fault("no heading");
    for (const box of page.querySelectorAll("html, .scroll"))
      if (box.scrollWidth > box.clientWidth + 1)
        fault(`sideways scrolling in ${{box.textContent.trim().slice(0, 30)}}`);
    for (const figure of page.querySelectorAll("figure"))
      if (!(figure.querySelector("svg")?.getBBox().height > 30)) fault("an empty figure");
    for (const inner of page.querySelectorAll("img, image")) {{
      const copy = Object.assign(new Image(), {{src: inner.src ?? inner.href.baseVal}});
      await new Promise((done) => {{ copy.onload = done; copy.onerror = () => done(fault("a broken picture")); }});
    }}
  }}
  document.body.innerHTML = "<pre></pre>";
  document.querySelector("pre").textContent = JSON.stringify(faults);
}};
</script>
"""


def faults_of(page):
    if not BROWSER:
        pytest.skip("there is no Chromium on the PATH, nor in CMLAPP_BROWSER")
    frames = "".join(
        f'<iframe width={width} height=800 src="{Path(page).absolute().as_uri()}"></iframe>' for width in WIDTHS
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (inspector := Path(folder, "inspector.html")).write_text(INSPECTOR.format(frames=frames))
        flags = [
            *QUIET.split(),
            "--disable-sync",
            "--hide-scrollbars",
            "--allow-file-access-from-files",
            f"--user-data-dir={folder}",
        ]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [
            BROWSER,
            *flags,
            "--enable-logging=stderr",
            "--virtual-time-budget=5000",
            "--dump-dom",
            inspector.as_uri(),
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    errors = [line for line in done.stderr.splitlines() if "CONSOLE" in line]
    return errors + json.loads(html.unescape(re.search("<pre>(\\[.*\\])</pre>", done.stdout)[1]))
