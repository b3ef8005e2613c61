PYTHON ?= python3
BIN := .venv/bin
# A folder of evaluation data for the benchmarks; see docs/quality.md.
DATA ?=
DEVICE ?= cpu

.PHONY: demo test test-all test-oldest test-gpu docs bench bench-gpu prior enlarger regularizer noise rules blind

demo: .venv/.examples
	$(BIN)/python examples/demo.py

# The tests start many processes, which compileall spares reading the source anew.
test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build
	$(BIN)/python -m compileall -q torchpd
	$(BIN)/pytest -q -n 2 --dist worksteal

# With the slow variants of some tests, and with every kernel built and every case exported.
test-all:
	TORCHPD_BUILD_ALL=1 $(MAKE) test

# The same tests, with each dependency at its lower bound.
test-oldest: .venv-oldest/.dev
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal

# These two take the Python that is there, as a GPU's machine may have no network.
test-gpu:
	$(PYTHON) -m pytest -q -n 4 -m cuda tests/fusion tests/test_devices.py tests/test_graphs.py \
		tests/test_layer.py tests/test_pretended_gpu.py

bench-gpu:
	$(PYTHON) benchmarks/gpu.py

docs: .venv/.docs
	$(BIN)/mkdocs build

bench: .venv/.bench
	$(BIN)/python benchmarks/speed.py --device $(DEVICE)
	$(BIN)/python benchmarks/iteration.py --device $(DEVICE)
	$(BIN)/python benchmarks/yardsticks.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/calls.py
	$(BIN)/python benchmarks/picture.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/learned.py
	$(BIN)/python benchmarks/photographs.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/enlarging.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/situations.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/situations.py --blind --draws 400 $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/situations.py --measurements --draws 200
	$(BIN)/python benchmarks/microscopy.py
	$(BIN)/python benchmarks/tiles.py
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/convergence.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/layer_peers.py
	$(BIN)/python benchmarks/slabs.py
	$(BIN)/python benchmarks/gpu_counts.py
	$(BIN)/python benchmarks/gpu_code.py
	$(BIN)/python benchmarks/quality.py $(if $(DATA),--data $(DATA))

# These train the shipped weights again, on two cores. They resume from out/.
TRAIN := $(BIN)/torchrun --master-addr 127.0.0.1 --nproc-per-node 2

prior: .venv/.examples
	$(TRAIN) examples/train_prior.py
	cp out/prior_weights.pt torchpd/models/learned/prior/weights.pt

enlarger: .venv/.examples
	$(TRAIN) examples/train_enlarger.py
	cp out/enlarger_weights.pt torchpd/models/learned/enlarger/weights.pt

noise: .venv/.examples
	$(TRAIN) examples/train_noise.py
	cp out/noise.npz torchpd/models/estimation/

# The rules rest on the noise estimate and on the prior, so fit them again after either.
# Those that ship were fitted with DATA.
rules: .venv/.examples
	$(BIN)/python examples/fit_rules.py $(if $(DATA),--data $(DATA))
	cp out/rules.npz torchpd/models/estimation/

# The score of a blind kernel. The one that ships was fitted with DATA.
blind: .venv/.examples
	$(BIN)/python examples/fit_blind.py $(if $(DATA),--data $(DATA))
	cp out/blind.npz torchpd/models/estimation/

regularizer: .venv/.examples
	$(TRAIN) examples/train_regularizer.py
	cp out/weights.pt torchpd/models/learned/regularizer/

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Installs the package with the extra of that name.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-oldest/.dev: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	grep -oE '[a-z]+>=[0-9.]+' $< | grep -v setuptools | sed 's/>=/==/' > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/bounds.txt --editable ".[dev]"
	touch $@
