PYTHON ?= python3
BIN := .venv/bin

ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo docs test test-quick test-oldest bench

demo: .venv/.installed
	@$(BIN)/tsexposure demo

docs: .venv/.installed-test
	$(BIN)/mkdocs build --strict

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadgroup

test-quick: .venv/.installed-test
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow"

# Every package that users get, at its lower bound. Those releases need PYTHON=python3.10.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed '/^test = /,$$d' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' \
		| grep -vE 'hatchling|glum|pyfixest|mkdocs' | sed 's/>=/==/' > build/oldest/bounds.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest/bounds.txt --editable ".[test]"
	$(ONE_THREAD) build/oldest/bin/pytest -q -n 2 --dist loadgroup

# On some machines these variables force old, slow BLAS kernels, or compile every import anew.
bench: .venv/.installed-test
	$(BIN)/pip install --quiet --editable ".[bench]"
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE -u PYTHONDONTWRITEBYTECODE $(ONE_THREAD) \
		$(BIN)/python benchmarks/speed.py $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	@touch $@ .venv/.installed
