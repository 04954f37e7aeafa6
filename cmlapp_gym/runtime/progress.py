"""One progress bar for everything, on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cmlapp_gym.runtime.compiling import on_a_terminal, working_time

Advance = Callable[[float], object]


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Advance]:
    """Yield a function to call with each amount done. Quick jobs show nothing, nor do files and pipes."""
    if not (shown and on_a_terminal()):
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar:30}| {elapsed}, {remaining} left"
    with tqdm(desc=label, total=total, bar_format=layout, delay=1, mininterval=0.5, leave=False) as bar:
        vars(bar).update(_time=working_time, start_t=working_time(), last_print_t=working_time())
        yield lambda amount: bar.update(min(amount, total - bar.n))
