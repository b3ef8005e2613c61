"""The command under `torchrun`: each rank reads, solves and writes its own slab of one array."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from torchpd._progress import showing
from torchpd.cli.depth import Depth, widened
from torchpd.cli.jobs import choose_device
from torchpd.cli.notes import show, telling
from torchpd.cli.options import depth_of
from torchpd.cli.planning import planned
from torchpd.cli.setup import Setup
from torchpd.distributed import Slab
from torchpd.io import files
from torchpd.io.levels import rounded, to_float
from torchpd.io.reading import open_stack

# A rank that dies closes its connections, which the others notice at once. This is for one
# that hangs, and has to outlast the reading of a large file.
_PATIENCE = timedelta(seconds=120)


def run(arguments: Namespace) -> int:
    source, target = arguments.inputs[0], Path(arguments.output)
    if getattr(arguments, "scheduler", None):
        raise ValueError("give either --scheduler or torchrun's ranks, not both")
    if (
        arguments.command not in ("denoise", "deconvolve")
        or len(arguments.inputs) > 1
        or any((arguments.compare, arguments.axes, arguments.mask, arguments.known))
        or isinstance(getattr(arguments, "background", 0), Path)
        or {source.suffix.lower(), target.suffix.lower()} != {".npy"}
    ):
        raise ValueError(
            "under torchrun, only denoise and deconvolve run, from one .npy file to another, "
            "without --compare, --axes, a mask or a background file"
        )
    blurs = "kernel", "gaussian", "defocus", "motion", "na"
    if "kernel" in arguments and (
        arguments.save_kernel or not any(map(vars(arguments).get, blurs))
    ):
        raise ValueError("under torchrun, deconvolve needs a given blur, and does not save it")
    # The other defaults need the whole image.
    arguments.regularizer = arguments.regularizer or "tv"
    device = choose_device(arguments.device, int(os.environ.get("LOCAL_RANK", 0)))
    # Otherwise a time-out of NCCL aborts the process, and nothing is said or cleaned up.
    os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1")
    rank = os.environ.get("RANK")
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
        with torch.no_grad(), telling(f"{source}: rank {rank}: "):
            _solve_and_write(Setup(arguments, device), source, target)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        print(f"torchpd: {source}: rank {rank} stopped: {cause}", file=sys.stderr)
        return 1
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
    return 0


def _solve_and_write(setup: Setup, source: Path, target: Path) -> None:
    files.check_target(target, [source, *setup.files])
    # The limit guards memory, of which every rank brings its own.
    with open_stack(source, setup.arguments.max_pixels * dist.get_world_size()) as stack:
        image, plan = stack.header, planned(setup, [stack.header], target)
        depth = Depth.of(plan, stack)
    if len(plan.parts) > 1:
        raise ValueError(f"under torchrun, the array is one image or volume, not {image.shape}")
    show(setup.notes if dist.get_rank() == 0 else [])
    ndim = 2 if depth_of(setup, image) is None else 3
    reach = max(plan.kernels[0].shape[-ndim:]) - 1 if plan.kernels else 0
    whole = np.load(source, mmap_mode="r").reshape(image.pages, *image.size, image.samples)
    slab = Slab(whole.shape[3 - ndim], ndim, halo=max(2, 2 * reach))
    local = np.moveaxis(slab.take(np.moveaxis(whole, -1, 0)), 0, -1)
    if missing := np.count_nonzero(~np.isfinite(local)):
        files.tell(f"{missing:,} values of its slab are NaN or infinite, and count as missing")
    with showing() if slab.rank == 0 else nullcontext():
        answer = plan.solve([setup.tensor(to_float(np.asarray(local)))], plan.parts[0], slab)
    result = depth(answer.movedim(1, -1).cpu().numpy())
    depth.report()
    if plan.widens:
        extremes = answer.new_tensor([-result.min(), result.max()])
        below, high = slab.combine_max(extremes).tolist()
        result = rounded(result, widened(plan.result, -below, high, target).dtype)

    # While there is a draft, ranks meet on gloo, whose time-out is always an exception.
    owner, hosts = [os.getpid()], dist.new_group(timeout=_PATIENCE, backend="gloo")
    assert isinstance(hosts, dist.ProcessGroup)
    dist.broadcast_object_list(owner, group=hosts)
    draft = files.draft_of(target, owner[0])
    try:
        if slab.rank == 0:
            with files.naming(target):
                files.begin(draft, target)
                np.lib.format.open_memmap(draft, "w+", result.dtype, image.shape).flush()
        dist.barrier(hosts)
        with files.naming(target):
            output = np.load(draft, mmap_mode="r+")
            rows = result if ndim == 3 else result[0]
            rows = rows[slab.above : slab.above + slab.stop - slab.start]
            output[slab.start : slab.stop] = rows.reshape(-1, *output.shape[1:])
            output.flush()
        dist.barrier(hosts)
        if slab.rank == 0:
            draft.replace(target.resolve())
        dist.barrier(hosts)
    finally:
        draft.unlink(missing_ok=True)
