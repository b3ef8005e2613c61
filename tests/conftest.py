import gc
import os
import re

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
#: They would take `make test` past ten minutes. Most are variants of one that stays in it.
SLOW_VARIANTS = (
    r"test_values_from_the_other_emitters\[(?!TV|KL|Simplex|blur valid).*-avx2",
    r"test_values_and_gradients_in_single\[(gradient|blur|convolution|Huber |Power [13]\])",
    r"test_reports_and_gradients_from_the_other_emitters\[KL-triton",
    r"test_64_labels\[.*triton",
    r"test_a_short_margin_is_part_of_the_kernel\[.*triton-replicate",
    r"test_terms_and_operators_on_fake_cuda\[.*-(gradient|blur|convolution|varying) ",
    r"test_models_on_fake_cuda\[(Multi|Optical|Stereo truncated|Deconvolve blind)",
    r"test_a_model_exports_with_a_dynamic_batch",
    r"test_a_training_example_under_torchrun",
    r"test_a_killed_or_hung_rank.*barrier",
    r"test_the_command_under_torchrun\[denoise",
    r"test_an_install_deconvolves_outside_the_checkout\[git",
    r"test_a_burst_finds_its_lens_blur\[2.0-2",
    r"test_a_check_takes_few_launches.*TGV",
    r"test_a_blur_is_found_on_the_device\[mps",
    r"test_kernels_build_for_sm_80",
    r"test_models\[MultiFrameSuperResolve",
    r"test_a_bank_and_tv_export_past",
    r"test_random_energies_over_several_tiles\[2-triton",
    r"test_totals_of_any_length.*\[500-triton",
    r"test_second_derivatives\[ForwardBackward",
    r"test_the_command_picks_the_gpu.*--frames",
    r"test_an_example_ends_in_a_picture_or_a_table\[(gallery|train_modl|train_enlarger|fit_)",
    r"test_each_sample_has_its_own_kernel_and_a_sharp_one_stays",
    r"test_a_sharp_border_stays_and_does_not_mislead\[0.9",
    r"test_a_sharp_photograph_comes_back_as_it_is\[coffee",
    r"test_any_scale_of_data_operators_and_energy",
    r"test_every_row_runs_on_the_cpu",
)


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
    is_thorough = os.environ.get("TORCHPD_BUILD_ALL") or torch.cuda.is_available()
    for item in items:
        if not is_thorough and any(re.match(pattern, item.name) for pattern in SLOW_VARIANTS):
            item.add_marker(pytest.mark.skip(reason="make test-all runs it"))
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
