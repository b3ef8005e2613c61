"""The examples in their quick mode, and all code in the README, docs/ and docstrings."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

import torchpd

ROOT = Path(__file__).parent.parent
HELPERS = {"snapshots", "common", "scanners", "training", "widefield"}
HELPERS |= {"cameras", "chance", "faults", "muon", "scenes", "subjects", "surfaces", "tasks"}
HELPERS |= {"shrinking"}
EXAMPLES = sorted({path.stem for path in ROOT.glob("examples/*.py")} - HELPERS)
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]
MODULES = (torchpd, torchpd.operators, torchpd.terms, torchpd.models)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_example(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path), *options])
        try:
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        finally:
            torch.set_default_dtype(torch.float32)
            torch.set_grad_enabled(True)
        return capsys.readouterr().out

    monkeypatch.syspath_prepend(ROOT / "examples")
    return run_example


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_ends_in_a_picture_or_a_table(name, run, tmp_path):
    printed = run(name)
    assert "nan" not in printed.split()
    assert list(tmp_path.glob("*.jpg")) or len(printed.splitlines()) > 3


def test_training_resumes_from_its_checkpoint(run, tmp_path):
    run("train_segmentation")
    first = torch.load(tmp_path / "segmentation.pt")["losses"]
    assert "at step 3" in run("train_segmentation", "--steps", "5")
    losses = torch.load(tmp_path / "segmentation.pt")["losses"]
    assert (len(losses), losses[:3]) == (5, first)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    names = {"__name__": "docs"}
    if "init_process_group" in page.read_text():
        for name, value in {
            "RANK": "0",
            "WORLD_SIZE": "1",
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": "0",
        }.items():
            monkeypatch.setenv(name, value)
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    assert all(x.isfinite().all() for x in names.values() if isinstance(x, torch.Tensor))


@pytest.mark.parametrize("name", [name for name, x in PUBLIC.items() if ">>>" in x.__doc__])
def test_the_example_of_a_docstring(name):
    names = {**PUBLIC, "torch": torch}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    "name", [name for name, thing in PUBLIC.items() if isinstance(thing, type)]
)
def test_a_public_class_lists_its_arguments(name):
    kind = PUBLIC[name]
    arguments = set(inspect.signature(kind.__init__).parameters) - {
        "self",
        "args",
        "kwargs",
        "kwds",
    }
    listed = re.findall(r"^ +\**(\w+): ", kind.__doc__, re.MULTILINE)
    assert {argument for argument in arguments if argument[0] != "_"} <= set(listed)
