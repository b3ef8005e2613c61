"""The `torchpd` command, in a folder of its own."""

import contextlib
import io
import re

import numpy as np
import pytest

from torchpd.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(line, code=0):
    """What the command writes to standard error, but for the line that names the file's kind."""
    with contextlib.redirect_stderr(io.StringIO()) as stream:
        assert main(line.split()) == code, stream.getvalue()
    return re.sub(r".*: taken for a .*\n", "", stream.getvalue())


def copy(source, target, options=""):
    return said(f"denoise {source} -o {target} --weight 0 {options}")


def noise(shape, dtype="u2"):
    """Over the dtype's whole range."""
    generator, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return generator.normal(0, 1000, shape).astype(dtype)
    limits = np.iinfo(dtype if dtype.itemsize < 8 else f"{dtype.kind}4")
    return generator.integers(limits.min, limits.max, shape, endpoint=True).astype(dtype)


def error(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))
