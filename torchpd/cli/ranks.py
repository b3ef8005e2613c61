"""The command under `torchrun`: each rank reads, solves and writes its own slab of one array."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from torchpd.cli.commands import Commands
from torchpd.cli.jobs import choose_device
from torchpd.distributed import Slab
from torchpd.io import files
from torchpd.io.reading import read_picture

# A rank that dies closes its connections, which the others notice at once. This is for one
# that hangs, and has to outlast the reading of a large file.
_PATIENCE = timedelta(seconds=120)


def run(arguments: Namespace) -> int:
    source, target = arguments.inputs[0], Path(arguments.output)
    if (
        arguments.command not in ("denoise", "deconvolve")
        or len(arguments.inputs) > 1
        or arguments.compare
        or {source.suffix.lower(), target.suffix.lower()} != {".npy"}
    ):
        raise ValueError(
            "under torchrun, only denoise and deconvolve run, from one .npy file to another, "
            "without --compare"
        )
    device = choose_device(arguments.device)
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        with torch.no_grad():
            _solve_and_write(Commands(arguments, device), source, target)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        print(f"torchpd: {source}: rank {dist.get_rank()} stopped: {cause}", file=sys.stderr)
        return 1
    finally:
        dist.destroy_process_group()
    return 0


def _solve_and_write(commands: Commands, source: Path, target: Path) -> None:
    files.check_target(target, [source, *commands.shared_files])
    # The limit guards memory, of which every rank brings its own.
    whole = read_picture(source, commands.arguments.max_pixels * dist.get_world_size())
    kernel, ndim = commands.kernel_for(whole), 3 if commands.is_volume(whole) else 2
    halo = 2 if kernel is None else max(2, 2 * (max(kernel.shape) - 1))
    slab = Slab(whole.pixels.shape[3 - ndim], ndim, halo)
    local = np.moveaxis(slab.take(np.moveaxis(whole.pixels, -1, 0)), 0, -1)
    result = commands.restore(replace(whole, pixels=local), slab=slab).pixels

    owner = [os.getpid()]
    dist.broadcast_object_list(owner)
    draft = files.draft_of(target, owner[0])
    try:
        if slab.rank == 0:
            with files.naming(target):
                shape = np.load(source, mmap_mode="r").shape
                np.lib.format.open_memmap(draft, "w+", result.dtype, shape).flush()
        dist.barrier()
        with files.naming(target):
            output = np.load(draft, mmap_mode="r+")
            rows = result if ndim == 3 else result[0]
            rows = rows[slab.above : slab.above + slab.stop - slab.start]
            output[slab.start : slab.stop] = rows.reshape(-1, *output.shape[1:])
            output.flush()
        dist.barrier()
        if slab.rank == 0:
            draft.replace(target)
        dist.barrier()
    finally:
        draft.unlink(missing_ok=True)
