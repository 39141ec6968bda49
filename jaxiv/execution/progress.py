"""A progress bar for long runs, shown in a terminal or a notebook and nowhere else."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY = 1.0  # seconds; shorter runs show nothing


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(total: int | None, *, unit: str, show: bool | None = None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. `show` overrides the check for a terminal or notebook."""
    if not (_is_watched() if show is None else show):
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=0 if show else _DELAY, leave=False) as bar:
        yield bar.update
