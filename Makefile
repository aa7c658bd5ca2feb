# Each target builds the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test test-examples lint truth bench bench-quick
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-gallery
	$(RUN) -m problems.demo

test: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist worksteal -m "not examples" $(TESTS)

test-examples: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist worksteal -m examples

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

truth: $(VENV)/.has-bench
	$(RUN) -m benchmarks.truth

bench-quick: QUICK = --quick
bench bench-quick: $(VENV)/.has-bench
	$(RUN) -m benchmarks.race $(QUICK) $(if $(ALSO),--python $(ALSO))
	$(RUN) -m benchmarks.nonlinear $(QUICK)
	$(RUN) -m benchmarks.steps $(QUICK)
	$(RUN) -m benchmarks.transforms $(QUICK)
	$(RUN) -m benchmarks.scale $(QUICK)

$(VENV)/.has-%: pyproject.toml
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
