PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SPECS := $(sort $(wildcard specs/*.yaml))

# glibc would else hand each large temporary back to the system, which slows small fits by a fifth.
test sweeps: export MALLOC_MMAP_THRESHOLD_ = 33554432
test sweeps: export MALLOC_TRIM_THRESHOLD_ = 1000000000

.PHONY: run test sweeps lint generated check-generated check-wheel check-lowest paper bench docs pictures

run: $(VENV)/.plot
	$(BIN)/kernelgen compile specs/div_free_2d.yaml -o build/generated
	$(BIN)/kernelgen sample -o build
	$(BIN)/kernelgen apply build/generated/div_free_2d.py build/piv.txt --method fit -o build/clean.csv --plot build/clean.png
	$(BIN)/python examples/reconstruct.py build/generated/div_free_2d.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not sweep"

sweeps: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m sweep

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict kernelgen

generated: $(VENV)/.base
	$(BIN)/kernelgen compile $(SPECS) -o generated

check-generated: $(VENV)/.base
	$(BIN)/kernelgen compile $(SPECS) -o generated --check --orphans

check-wheel: $(VENV)/.base
	PYTHON=$(BIN)/python bash .ci/check-wheel

check-lowest:
	PYTHON=$(PYTHON) bash .ci/check-lowest

paper: $(VENV)/.plot
	$(BIN)/python examples/source_sink.py build/paper
	$(BIN)/python examples/generalized_hodge.py build/paper

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.dev run paper
	$(BIN)/python examples/gallery.py docs/pictures
	cp build/clean.png build/paper/source_sink.png build/paper/*slices.png docs/pictures
	$(BIN)/python examples/field_lines.py docs/pictures/field_lines.png

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.base
