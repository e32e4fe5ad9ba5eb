PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test lint bench paper docs package browser kernels

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt $(wildcard startup/_sacbf_startup.*)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	$(BIN)/pip install --quiet --no-compile --no-deps auto_LiRPA
	touch $@

demo: $(INSTALLED)
	$(BIN)/sacbf run double-integrator --out out/demo
	$(BIN)/sacbf simulate out/demo/certificate.sacbf

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The report's tests drive Chromium. Where it cannot be installed they are skipped, except in CI.
browser:
	@command -v chromium >/dev/null || { \
	  apt-get update -qq && apt-get install -qq --no-install-recommends chromium; } >/dev/null 2>&1 \
	  || echo "Chromium is missing, and could not be installed with apt-get."

# Compile once, so that the tests' processes do not each do it.
kernels: $(INSTALLED)
	$(BIN)/python -c "import certify; \
	  certify.SafetyFilter(certify.check('tests/frozen/certificate-1.sacbf').certificate)"

test:
	$(MAKE) --no-print-directory --jobs 2 browser lint kernels
	$(BIN)/pytest -n 2

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.prover

.venv/bench: $(INSTALLED)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[bench]"
	touch $@

# It resumes where it stopped. `make paper OPTIONS=--quick` only tests the stages.
paper: .venv/bench
	$(BIN)/python -m benchmarks.paper $(OPTIONS)

.venv/docs: $(INSTALLED)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[docs]"
	touch $@

# The manual as a site, in out/site. A broken link or anchor fails the build.
docs: .venv/docs
	$(BIN)/mkdocs build --strict

package:
	PYTHON=$(PYTHON) .ci/package
