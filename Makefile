PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo quick test lint docs bench pins

install: .venv/installed

.venv/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Calibrant needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint requirements-dev.txt --editable '.[dev]'
	touch $@

demo: install
	test -d demo || $(BIN)/calibrant init pendulum demo
	$(BIN)/calibrant run demo

quick: install
	$(BIN)/python -m compileall -q pipeline cluster flows
	$(BIN)/pytest --numprocesses auto --dist loadgroup -m "not (system or long or slow)" $(ARGS)

# More processes than cores, since the cluster tests mostly wait.
test: install
	$(BIN)/python -m compileall -q pipeline cluster flows
	$(BIN)/pytest --numprocesses 4 --dist loadgroup $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# To read it with its search: python3 -m http.server --bind 127.0.0.1 --directory site
docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: install
	$(BIN)/python -m pip install --quiet --constraint requirements-dev.txt surmise==1.0.0 pylibkriging==1.2.2 pyvbmc==1.5.0 pyesmda==1.0.0 hetgpy==1.0.6 DFO-LS openturns smt python-libsbml sympy statsmodels
	for script in end_to_end adaptive ablations stress misfit misfit_public questions fidelity wide_priors hard_problems frugality speed flyers suspension wrong_models chained throughput kills damage unwell reading fuzz_readers error_models scatter sequences student_discrepancy specimens busy_slots faults; do $(BIN)/python benchmarks/$$script.py || exit; done

# Pin what is installed now. Run it in a new environment after changing pyproject.toml.
pins:
	$(BIN)/python -m pip list --format freeze --exclude calibrant --exclude pip --exclude setuptools > requirements-dev.txt
