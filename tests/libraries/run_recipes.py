"""Run the recipes of docs/recipes.md that belong to one environment of `make test-libraries`."""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

from cmlapp_agents import evaluate

SECTIONS = {
    "sb3-contrib": ["Stable-Baselines3", "Stacked frames", "sb3-contrib", "A CleanRL-style loop"],
    "torchrl": ["TorchRL"],
    "tianshou": ["Tianshou"],
    "rllib": ["RLlib"],
    "minari": ["Minari"],
}


def code_by_section():
    start, *sections = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8").split("\n## ")
    opening, *codes = ("".join(re.findall(r"(?s)```python\n(.*?)```", text)) for text in (start, *sections))
    return {text.partition("\n")[0]: opening + code for text, code in zip(sections, codes, strict=True)}


def refuse_to_start_ray(*_, **__):
    raise AssertionError("the recipe must not start a Ray instance")


def main(library):
    recipes = code_by_section()
    assert sorted(recipes) == sorted(title for titles in SECTIONS.values() for title in titles)
    if library == "rllib":
        os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
        import ray

        ray.init = refuse_to_start_ray
    untrained = 100 * evaluate("random", "small").value / evaluate("optimal", "small").value
    for title in SECTIONS[library]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            os.environ["MINARI_DATASETS_PATH"] = folder
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(recipes[title], title, "exec"), {})
        shares = re.findall(r"([\d.]+)% of the optimum", printed.getvalue())
        print(f"{title}: {', '.join(shares)} percent of the optimum; random play earns {untrained:.1f}", flush=True)
        assert shares and all(untrained + 10 < float(share) <= 101 for share in shares)


if __name__ == "__main__":
    main(sys.argv[1])
