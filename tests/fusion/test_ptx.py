"""What Triton compiles the kernels to. It needs no GPU, but a process without the interpreter."""

import os
import pickle
import re

import pytest
import torch
from cases import u
from emitters import FLUSHING
from test_fused_energies import CASES, EXPECTS_NAN
from test_kernels import python, steps_of, whole_solves

from torchpd import PrimalDualSolver
from torchpd.fusion import Interpolation, devices
from torchpd.operators.warp import _POLYNOMIALS
from torchpd.terms import TV, SquaredL2

pytest.importorskip("triton")
from torchpd.fusion.gpu import arithmetic, correlation, lines, warp
from torchpd.fusion.gpu.launch import Launch
from torchpd.fusion.gpu.source import as_source, pointer, side_by_side

BUILD = """
import pickle, sys, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from torchpd.fusion.gpu import compiler

with open(sys.argv[1], "rb") as file:
    functions = [ASTSource(compiler.function(x), x.signature) for x in pickle.load(file)]
built = [triton.compile(x, target=GPUTarget("cuda", int(sys.argv[2]), 32)).asm for x in functions]
assert all(x["cubin"] for x in built)
with open(sys.argv[1], "wb") as file:
    pickle.dump([x["ptx"] for x in built], file)
"""


def ptx_of(sources, capability, folder):
    (file := folder / "sources").write_bytes(pickle.dumps(list(sources)))
    python(BUILD, file, capability, TRITON_INTERPRET=None, TRITON_CACHE_DIR=str(folder))
    return pickle.loads(file.read_bytes())


def sources_of(solve, monkeypatch, is_wanted=lambda kernel: True):
    """What a GPU would launch for the kernels of a solve on the CPU."""
    sources, launcher = {}, devices.Backend.launcher

    def note(backend, lowered):
        if is_wanted(lowered.kernel):
            sources.update(dict.fromkeys(x.source for x in Launch(lowered, backend.device)._grids))
        return launcher(backend, lowered)

    monkeypatch.setattr(devices.Backend, "launcher", note)
    solve()
    return list(sources)


def with_every_kind_of_line(sources, wants_all):
    """The shortest sources that between them have each operator, and each line's functions."""
    seen = set()
    for source in sorted(sources, key=lambda source: len(source.text)):
        kinds = {frozenset(re.findall(r"tl\.\w+", line)) for line in source.text.splitlines()}
        kinds |= set(re.findall(r" [^\w\s]+ |while|None", source.text))
        if kinds - seen or wants_all:
            seen |= kinds
            yield source


@EXPECTS_NAN
def test_kernels_build_for_sm_80(emitter, monkeypatch, tmp_path):
    sources = sources_of(lambda: (steps_of(CASES)(), whole_solves()), monkeypatch)
    chosen = list(with_every_kind_of_line(sources, os.environ.get("TORCHPD_BUILD_ALL")))
    loops = [source for source in chosen if "while" in source.text]
    chosen += [side_by_side(*chosen[:3], loops[0], loops[-1]), lines.emit("f32")]
    chosen.append(correlation.emit("f32", 3))
    cubic = Interpolation(_POLYNOMIALS["bicubic"], True)
    chosen += [warp.emit("f32", cubic, False), warp.emit("f64", cubic, True)]
    assert len(ptx_of(chosen, 80, tmp_path)) == len(chosen)


def test_the_instructions_that_matter(emitter, monkeypatch, tmp_path):
    def applying(expression):
        place = f"place = {pointer('a', 'f32')} + tl.arange(0, 128)"
        return as_source(
            {"a": "i64"}, [place, "x = tl.load(place)", f"tl.store(place, {expression})"]
        )

    def rof():
        f = torch.rand(1, 1, 64, 64)
        PrimalDualSolver(3, None)(SquaredL2(u - f) + TV(u, 0.1), f)

    names = ("sqrt", "rsqrt", "floor", "exp", "log", "abs")
    others = [op for op in arithmetic._FORMULAS if op not in ("real", "imag", "select", "floor")]
    ours = [
        arithmetic.formula(op, "f32", "x", "(x + 1)") for op in others if op not in ("and", "or")
    ]
    theirs = [applying(f"tl.{name}(x)") for name in names]
    stages = sources_of(rof, monkeypatch, lambda kernel: kernel.feeds)
    all_ours = applying(" + ".join(f"({expression}).to(tl.float32)" for expression in ours))
    *single, own, primal, dual = ptx_of([*theirs, all_ours, *stages], 90, tmp_path)

    # The logarithm flushes only in its series, once it has scaled its argument up.
    flushes = re.compile(r"^\s*(?!fma)\w+\S*\.ftz\.", re.MULTILINE).search
    assert {name for name, ptx in zip(names, single, strict=True) if flushes(ptx)} == set(FLUSHING)
    assert not flushes(own)
    for ptx in (primal, dual):
        assert not re.search(r"\.ftz\.|\b(div|rem)\.[su]", ptx)
        assert re.search(r"ld\.global\S*\.v4", ptx)
        assert not re.search(r"st\.global(?!\S*\.v4)", ptx)
