import math
import os

import pytest
import torch

from torchpd.solvers import policy

# The workers share the cores, as do the processes that tests start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def _independent_tests(monkeypatch):
    """Seeded, and `compile="auto"` does not depend on what ran before."""
    torch.manual_seed(0)
    monkeypatch.setattr(policy, "_savings", {})
    monkeypatch.setattr(policy, "_compile_seconds", lambda: math.inf)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
