# Each target builds the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
PARTS ?= race nonlinear programmes control first calls transforms steps scale schedules patterns sizes
RUN = $(VENV)/bin/python
NATIVE = $(wildcard jaxrcs/_kernels/native/*)
SITE = $$($(RUN) -c "import sysconfig; print(sysconfig.get_path('purelib'))")
HEADERS = -isystem $(SITE)/jaxlib/include -isystem $(SITE)/cmeel.prefix/include/eigen3

.PHONY: demo test test-quick test-compiled test-examples test-sanitised lint truth bench bench-quick gpu
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-gallery
	$(RUN) -m problems.demo

test-quick: MARKS = not examples and not slow
test test-compiled: MARKS = not examples
test-compiled: export JAXRCS_COMPILE = 1
test test-quick test-compiled: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist worksteal -m "$(MARKS)" $(TESTS)

test-examples: $(VENV)/.has-test
	$(RUN) -m pytest -n 2 --dist worksteal -m examples

# A copy of the package, whose loops are built with AddressSanitizer.
test-sanitised: $(VENV)/.has-test
	rm -rf build/sanitised && mkdir -p build/sanitised
	cp -r jaxrcs problems tests pyproject.toml build/sanitised
	$(CXX) -std=c++17 -O1 -g -fsanitize=address -ffp-contract=off -fPIC -shared -pthread \
		$(HEADERS) -o build/sanitised/jaxrcs/_kernels/_native.abi3.so \
		$(filter %.cc,$(NATIVE))
	cd build/sanitised && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(abspath $(RUN)) -m pytest -n 2 --dist worksteal tests/test_kernels.py

lint: $(VENV)/.has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/clang-format --dry-run --Werror $(NATIVE)
	$(CXX) -std=c++17 -O3 -Wall -Wextra -Werror $(HEADERS) -c -o /dev/null \
		$(filter %.cc,$(NATIVE))

# Fifty cases share each compilation, which makes that the quicker way.
truth: $(VENV)/.has-bench
	$(RUN) -m benchmarks.truth.nonlinear
	$(RUN) -m benchmarks.truth.programs
	$(RUN) -m benchmarks.truth.nestings
	JAXRCS_COMPILE=1 $(RUN) -m benchmarks.truth

# It installs nothing, since a machine with a GPU has a JAX of its own, and may have no network.
gpu:
	$(PYTHON) -m benchmarks.gpu

# Each part writes its rows to out/bench/PART.txt. With pipefail, a part that fails stops the run.
bench bench-quick: SHELL = bash -o pipefail
bench-quick: QUICK = --quick
bench bench-quick: $(VENV)/.has-bench
	mkdir -p out/bench
	for part in $(PARTS); do \
		also=$$(test $$part != race || echo $(if $(ALSO),--python $(ALSO))); \
		$(RUN) -m benchmarks.$$part $(QUICK) $$also | tee out/bench/$$part.txt || exit; \
	done
	$(RUN) -m benchmarks.figure

$(VENV)/.has-%: pyproject.toml setup.py $(NATIVE)
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
