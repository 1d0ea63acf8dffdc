"""A progress bar on standard error."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(description: str, total: int, *, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar."""
    if not shown:
        yield lambda amount: None
        return
    from rich.console import Console  # here, so that `import jonc` stays light
    from rich.progress import Progress

    # In a notebook, rich draws with ipywidgets, and only warns where that is missing.
    console = Console(stderr=True, force_jupyter=None if importlib.util.find_spec("ipywidgets") else False)
    with Progress(console=console, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda amount: bar.advance(task, amount)
