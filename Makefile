PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test test-slow lint docs benchmark

demo: $(INSTALLED)
	$(BIN)/ctr-sbi simulate --a 5 --field 50 --pixels 200 --out demo/slit.csv --overwrite
	$(BIN)/ctr-sbi infer demo/slit.csv --out demo --overwrite
	$(BIN)/ctr-sbi simulate --spectra --line mg-ii-k --a 5 --field 80 --network 6 --steps 16 --step 5 --pixels 160 --out demo/cube.fits --overwrite
	$(BIN)/ctr-sbi analyse demo/cube.fits --line mg-ii-k --psf-fwhm 3 --cell-width 12 --out demo

# The tests start many commands, and where Python writes no bytecode each would compile the package.
test: $(INSTALLED)
	$(BIN)/python -m compileall -q ctr_sbi simulators
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -n 2 -m slow

# mypy cannot follow the mapping of simulators/ into the package, so it gets a tree of links.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/ctr_sbi
	ln -s "$(CURDIR)"/ctr_sbi/* "$(CURDIR)"/simulators build/typed/ctr_sbi/
	ln -s "$(CURDIR)"/benchmarks "$(CURDIR)"/examples "$(CURDIR)"/scripts build/typed/
	cd build/typed && "$(CURDIR)"/$(BIN)/mypy --config-file "$(CURDIR)"/pyproject.toml \
		--cache-dir "$(CURDIR)"/.mypy_cache ctr_sbi benchmarks examples scripts
	cd build/typed && "$(CURDIR)"/$(BIN)/lint-imports "$(CURDIR)"/pyproject.toml --no-cache

docs: $(INSTALLED)
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks waits posteriors batches pieces first_calls scaling

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
