"""One progress bar for everything, on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cmlapp_gym.runtime.compiling import on_a_terminal, working_time

Advance = Callable[[float], object]


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Advance]:
    """Yield a function to call with each amount done. Quick jobs show nothing, nor do files and pipes."""
    if not (shown and on_a_terminal()):
        yield lambda _: None
        return
    from tqdm import tqdm

    began = working_time()

    class Bar(tqdm):
        @property
        def format_dict(self) -> Any:
            """With no rate given, tqdm estimates by the time elapsed, from which we leave out compiling."""
            return {**super().format_dict, "elapsed": working_time() - began, "rate": None}

    layout = "{desc} {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} left"
    with Bar(desc=label, total=total, bar_format=layout, delay=1, mininterval=0.5, leave=False) as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))
