"""The progress bar of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchpd import _progress
from torchpd.solvers.driver.driver import Driver


@contextmanager
def progress_bar(
    enabled: bool, max_iter: int, tol: float | None
) -> Iterator[Callable[[Driver], None]]:
    """Give a function that shows how far a driver has come."""
    if not (enabled or _progress.is_shown()):
        yield lambda driver: None
        return
    from tqdm.auto import tqdm

    total, delay = max_iter if tol is None else None, _progress.DELAY * (not enabled)
    with tqdm(total=total, leave=False, delay=delay) as bar:

        def show(driver: Driver) -> None:
            if tol is None:
                count = sum(run.count for run in driver.runs.values())
            else:
                count, error = int(driver.iterations().max()), driver.errors().max()
                if error.isfinite():
                    bar.set_postfix_str(f"error {error:.1e} of {tol:.0e}", False)
            bar.update(count - bar.n)

        yield show
