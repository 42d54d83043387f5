"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress(label: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar; with no `total` the bar only counts."""
    if not show:
        yield lambda _: None
        return
    text = TextColumn("{task.description}", markup=False)  # a label may hold the user's names
    columns = (text, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)
        if total is None:
            bar.update(task, total=bar.tasks[0].completed)


def announce(text: str, show: bool) -> None:
    """Explain a wait, above the bar."""
    if show:
        Console(stderr=True).print(text, markup=False, highlight=False, emoji=False)


def announce_compiling(show: bool) -> None:
    """Explain the wait on a first call."""
    announce("Compiling latentzoo's kernels; they are cached for later runs.", show)
