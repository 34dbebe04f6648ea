# Everything is installed into .venv, so the system's Python is never touched.
PYTHON ?= python3
VENV ?= .venv

.PHONY: demo install test test-lowest check

demo: install
	$(VENV)/bin/trnnm inpaint sample_data/chelsea_damaged.png -o chelsea.restored.png

install: $(VENV)/installed

# The tests start the command hundreds of times, which is slow where Python may not store bytecode itself.
test: $(VENV)/installed-dev
	$(VENV)/bin/python -m compileall -q trnnm_cli
	$(VENV)/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The tests against the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(MAKE) $(VENV)-lowest/bin/pip VENV=$(VENV)-lowest
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/pip install -q -c $(VENV)-lowest/constraints.txt -e '.[dev]'
	$(VENV)-lowest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

check: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict trnnm_cli
	$(VENV)/bin/lint-imports

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "trnnm needs Python 3.11 or newer; try make PYTHON=python3.11")'
	@# Debian's Python comes without ensurepip; its pip can still install into another environment.
	@$(PYTHON) -m venv $(VENV) || { \
	  $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(VENV)/bin/python install -q pip; } || { \
	  echo "This Python has neither venv nor pip; on Debian and Ubuntu, install python3-venv."; exit 1; }

$(VENV)/installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e '.[dev]'
	@touch $@ $(VENV)/installed
