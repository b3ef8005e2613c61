"""Checks a GPU's answers and gradients against the CPU's, and then times it beside its yardsticks.

It needs no installation, no network and no peer library. Each row runs in a worker process, so
that a fault of the device or a row that hangs costs only that row.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

# It is below eight minutes by what starting and ending take. No row gets more than a share of it.
SECONDS, SECONDS_PER_ROW = 450, 75


def work(function: str, *arguments: object) -> object:
    """Only the worker imports torch."""
    import gpu_rows

    return getattr(gpu_rows, function)(*arguments)


class Worker:
    def __init__(self) -> None:
        self.pool: ProcessPoolExecutor | None = None

    def __call__(self, seconds: float, *call: object) -> object:
        if self.pool is None:
            self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self.pool.submit(work, *call).result(seconds)
        except Exception:
            # After an error of the device, no later call in that process would work.
            for child in multiprocessing.active_children():
                child.kill()
            self.stop()
            raise

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)
            self.pool = None


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--size", type=int, nargs="+", default=[512, 4096], help="of the images")
    parser.add_argument("--only", default="", help="run the rows whose names hold this text")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for all rows together")
    options, worker, failures = parser.parse_args(argv), Worker(), 0
    if any(size < 32 or size % 2 for size in options.size):
        parser.error("sizes must be even, and at least 32")
    end = time.monotonic() + options.seconds
    try:
        heading, rows = worker(SECONDS_PER_ROW, "contents", options.device, options.size)
    except Exception as error:
        parser.error(f"cannot use {options.device}: {error}")
    print(heading, "| row | size | result |", "| --- | --- | --- |", sep="\n", flush=True)
    for name, size in (row for row in rows if options.only in row[0]):
        left, result = min(end - time.monotonic(), SECONDS_PER_ROW), "SKIPPED: no time was left"
        try:
            result = worker(left, "row", name, size, options.device) if left > 0 else result
        except Exception as error:
            cause = " ".join(str(error).split())[:300] or f"no result within {left:.0f} s"
            result = f"FAILED: {type(error).__name__}: {cause}"
        failures += result.startswith(("FAILED", "SKIPPED"))
        print(f"| {name} | {size}² | {result} |", flush=True)
    worker.stop()
    print(f"\n{failures} rows failed or were skipped." if failures else "\nAll rows ran.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
