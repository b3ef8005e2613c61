import gc
import os

import pytest
import torch

pytest.register_assert_rewrite("emitters")
from emitters import compilations, emitter, guards, threads  # noqa: E402, F401

# The workers share the cores, as do the processes that tests start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
# Recordings pile up, and each full collection would walk them all.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory, worker_id):
    """The workers share one cache of kernels, which starts empty and is not the user's."""
    base = tmp_path_factory.getbasetemp()
    os.environ["TORCHPD_CACHE"] = str((base if worker_id == "master" else base.parent) / "kernels")


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """A collection walks only what this file has made, and not all that earlier ones keep."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(
    params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)]
    if torch.cuda.is_available()
    else ["cpu"]
)
def device(request):
    return torch.device(request.param)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m cuda` selects the tests that use a GPU if there is one."""
    for item in items:
        given = getattr(item, "callspec", None)
        if given and given.params.get("emitter") == "triton":
            item.add_marker(pytest.mark.cuda)


def pytest_sessionfinish():
    """A worker that still walks its recordings five seconds after the end is interrupted."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _same_precision_on_any_processor(monkeypatch):
    """The networks' bfloat16 has its own test. Others compare more closely than it allows."""
    monkeypatch.setattr("torchpd.models.learned.parts.has_bfloat16", lambda device: False)
