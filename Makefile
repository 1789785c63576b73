PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-lowest lint docs examples notebooks

demo: $(VENV)/.package
	$(VENV)/bin/bayesar demo

test: $(VENV)/.test
	$(VENV)/bin/pytest -n 2 --dist loadgroup $(PYTEST_ARGS)

# The quick tests, with each dependency held at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -nE '/^dependencies/,/^]/s/^ *"([^>]+)>=([^,;"]+)(,<[^;"]+)?(.*)",$$/\1==\2\4/p' pyproject.toml > .venv-lowest/bounds.txt
	PIP_CONSTRAINT=.venv-lowest/bounds.txt $(MAKE) test VENV=.venv-lowest PYTEST_ARGS="-m 'not once' $(PYTEST_ARGS)"

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.docs
	$(VENV)/bin/mkdocs build --strict

# Rewrite the output and the pictures that the manual shows, on the given PAGES or on all.
examples: $(VENV)/.package
	MPLBACKEND=agg $(VENV)/bin/python -m docs.tools.examples $(PAGES)

# Run the given NOTEBOOKS, or all, and store their outputs in them.
notebooks: $(VENV)/.test
	$(VENV)/bin/python -m docs.tools.notebooks $(NOTEBOOKS)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
