"""The residual block's kernel against `conv2d` in double precision."""

import pytest
import torch
import torch.nn.functional as F

from torchpd import fusion
from torchpd.fusion.cpu import compiler, target, winograd


@pytest.mark.parametrize("bits", [128, 256, 512])
@pytest.mark.parametrize(("shape", "count"), [((2, 48, 33, 35), 3), ((1, 16, 1, 1030), 1)])
def test_a_block_agrees_with_two_convolutions(shape, count, bits, monkeypatch):
    # LLVM splits a vector that is too wide for this processor.
    monkeypatch.setattr(target.Target, "bits", bits)
    monkeypatch.setattr(winograd.compiler, "_loaded", {})
    monkeypatch.setattr(compiler, "_emitter_version", lambda: f"vectors of {bits}")
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    x, gain = torch.randn(shape), torch.rand(*shape[:2], 1, 1)
    inward, outward = torch.randn(2, shape[1], shape[1], 3, 3) / (3 * shape[1] ** 0.5)
    inner = gain * F.conv2d(x.double(), inward.double(), padding=1).abs()
    expected = x + F.conv2d(inner, outward.double(), padding=1)
    monkeypatch.setattr(F, "conv2d", None)
    assert (fusion.residual_block(x, inward, outward, gain) - expected).abs().max() < 3e-5


def test_it_builds_for_neon():
    arm = target.Target("aarch64-unknown-linux-gnu", "generic", "+neon")
    assert (
        compiler.build(winograd.emit(winograd.Layer(48, True), arm, "k"), arm, 0)[:4] == b"\x7fELF"
    )
