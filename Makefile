# Each target makes its own virtual environment, and makes it again when setup.cfg changes.
PYTHON ?= python3
DOCS_ENV ?= .venv-docs
DEV := .venv/bin/python
PAPERS := han wang chen_haziza han_wang_song li_gu_liu
QUICK := tests/tasks/test_conformance.py::test_every_method_and_task_is_checked \
	tests/tasks/test_conformance.py::test_the_order_of_rows_does_not_matter \
	tests/tasks/test_conformance.py::test_imputation_keeps_to_the_checks_that_apply \
	tests/numerics/test_solvers.py tests/project/test_released.py

# Most of the test tools' modules are never imported, so each is compiled on first use, and kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-oldest lint bench bench-beside replicate validate vignettes docs r-fixture

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv/installed
	$(DEV) -m pytest -q -n auto --dist worksteal $(OPTIONS)

# Every task by every method, the solvers and the released numbers, in under a minute.
test-quick: .venv/installed
	$(DEV) -m pytest -q $(QUICK)

# The tests on the lowest version of each library that setup.cfg allows. Needs Python 3.10 to 3.12.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest -q $(or $(OPTIONS),-n auto --dist worksteal)

lint: .venv/installed
	$(DEV) -m ruff check .
	$(DEV) -m ruff format --check .
	$(DEV) -m mypy

bench: .venv/installed
	$(DEV) -m benchmarks

# The same calls here and at another commit, such as the last release.
bench-beside: .venv/installed
	$(DEV) -m benchmarks.beside $(COMMIT)

replicate: .venv/installed
	$(DEV) -m replication $(PAPERS) $(OPTIONS)

validate: .venv/installed
	$(DEV) -m replication --validate $(OPTIONS)

vignettes: .venv/installed
	TQDM_DISABLE=1 .venv/bin/jupyter-execute --inplace --NbClientApp.log_level=WARN vignettes/*.ipynb

docs: $(DOCS_ENV)/with-docs
	$(DOCS_ENV)/bin/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

# R's numbers for the formulas in tests/formula/r. Needs Rscript (Debian's r-base-core).
r-fixture: .venv/installed
	$(DEV) tests/formula/r/corpus.py
	$(DEV) tests/formula/r/gaps.py

.venv-oldest/installed: setup.cfg
	$(PYTHON) -m venv .venv-oldest
	sed -n '/setuptools/d; s/^ *\([a-z-]*\)\(\[.*\]\)*>=/\1==/p' setup.cfg > .venv-oldest/bounds.txt
	echo 'ipython<9  # later ones do not show the first figure of matplotlib 3.8' >> .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile \
		--constraint .venv-oldest/bounds.txt --editable ".[test]"
	touch $@

$(DOCS_ENV)/with-docs: setup.cfg
	test -d $(DOCS_ENV) || $(PYTHON) -m venv $(DOCS_ENV)
	$(DOCS_ENV)/bin/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@

.venv-demo/installed: setup.cfg
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(DEV) -m pip install --quiet --no-compile --editable ".[test,bench]"
	touch $@
