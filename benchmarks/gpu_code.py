"""What an ROF iteration costs a GPU's host and its processors, measured without a GPU.

The kernels are built for an H100. Triton's own launcher then calls a driver that accepts
everything and computes nothing. It needs Linux and a C compiler.
"""

import ctypes
import os
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import torch
import triton
from common import table
from pretend import Everything

from torchpd import FixedSteps, PrimalDualSolver, Variable
from torchpd.fusion import devices
from torchpd.fusion.gpu import compiler, launch, tiling
from torchpd.terms import TV, SquaredL2

# What Triton reads from a driver: the warp's size, shared memory, threads, and handles.
ANSWERS = {
    "DeviceGetAttribute(int *v, int a)": "*v = a == 10 ? 32 : 49152",
    "FuncGetAttribute(int *v, int a)": "*v = a == 0 ? 1024 : 0",
    **{f"{name}(long *v)": "*v = 1" for name in ("CtxGetCurrent", "ModuleGetFunction")},
    "ModuleLoadData(long *v)": "*v = 1",
}
IDLE = """CtxGetDevice CtxGetLimit CtxSetCurrent CtxSetLimit DeviceGet DevicePrimaryCtxRetain
DriverGetVersion FuncSetAttribute FuncSetCacheConfig GetErrorString LaunchKernelEx ModuleUnload
PointerGetAttribute"""


def install_empty_driver(folder: Path) -> None:
    bodies = ANSWERS | {f"{name}()": "" for name in IDLE.split()}
    text = "".join(f"int cu{head} {{ {body}; return 0; }}\n" for head, body in bodies.items())
    library = folder / "libcuda.so.1"
    build = ["cc", "-shared", "-fPIC", f"-Wl,-soname,{library.name}", "-xc", "-", "-o", library]
    subprocess.run(build, input=text, text=True, check=True)
    os.environ["TRITON_LIBCUDA_PATH"] = os.environ["TRITON_CACHE_DIR"] = str(folder)
    ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    driver = triton.backends.backends["nvidia"].driver()
    driver.get_device_capability = lambda device: (9, 0)
    driver.get_current_device, driver.get_current_stream = lambda: 0, lambda device: 0
    triton.runtime.driver.set_active(driver)


def solve(count: int, width: int, steps: object = "auto") -> float:
    """Return the host's seconds."""
    u, f, start = Variable("u"), torch.rand(1, 1, 24, width), time.thread_time()
    PrimalDualSolver(count, None, steps)(SquaredL2(u - f) + TV(u, 0.1), f)
    return time.thread_time() - start


def host_microseconds(width: int) -> float:
    """The difference of two counts leaves the set-up out."""
    steps = FixedSteps(0.02, 6.0)
    short, long = (min(solve(count, width, steps) for _ in range(20)) for count in (5, 105))
    return 1e4 * (long - short)


def instructions_per_pixel(width: int, folder: Path) -> float:
    """All lines of the machine code, with the branches that only rare numbers take."""
    plans, bound = set(), launch.Plan.bound
    with mock.patch.object(launch.Plan, "bound", lambda p, *x: plans.add(p) or bound(p, *x)):
        solve(3, width)
    total = 0.0
    for grid in next(plan for plan in plans if plan.kernels[0].kernel.feeds).grids:
        cubin = folder / "kernel.cubin"
        cubin.write_bytes(compiler._compiled(grid.source, torch.device("cpu")).asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", cubin]
        listing = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
        entries = torch.Size(map(int, re.findall(r"arange\(0, (\d+)", grid.source.text))).numel()
        total += len(re.findall(r"/\*[0-9a-f]{4}\*/", listing)) * tiling.THREADS / entries
    return total


if __name__ == "__main__":
    # The answers are whatever lay in memory.
    warnings.simplefilter("ignore")
    devices.EMITTERS["cpu"], launch._trusted = devices.EMITTERS["cuda"], Everything()
    with tempfile.TemporaryDirectory() as name, torch.no_grad():
        install_empty_driver(Path(name))
        rows = [
            [
                label,
                f"{host_microseconds(width):.0f}",
                f"{instructions_per_pixel(width, Path(name)):.0f}",
            ]
            for label, width in (("a multiple of four", 24), ("any other", 25))
        ]
    table([f"width; Triton {triton.__version__}", "host's µs", "instructions per pixel"], rows)
