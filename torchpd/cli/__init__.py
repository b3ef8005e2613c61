"""The `torchpd` command."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence

from torchpd.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 1 if any file failed, 2 on a usage error, and 130 when interrupted."""
    arguments = parser().parse_args(argv)
    if argv is None:
        # The process is ours. Its last collection would walk through all of torch, to no end.
        atexit.register(gc.freeze)
    # These unwind as Ctrl-C does, so that no partial file stays behind. nohup ignores one.
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    endings = [number for number in endings if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, signal.default_int_handler) for number in endings}
    try:
        # These load torch, which --help must not wait for.
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            from torchpd.cli.ranks import run
        else:
            from torchpd.cli.jobs import run
        return run(arguments)
    except ValueError as error:
        print(f"torchpd: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchpd: interrupted", file=sys.stderr)
        return 130
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
