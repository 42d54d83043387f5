VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -n 2

.PHONY: demo test test-slow references lint typecheck wheel-check oldest-check bench bench-quick notebooks kernels clean

demo: $(READY)
	$(BIN)/python -m latentzoo.demo

# A file stays on one worker, so that its tests share their fits.
test: kernels
	$(PYTEST) --dist loadfile -m "not slow"

# BLAS threads that wait for a busy core make small matrices far slower.
test-slow: kernels
	OPENBLAS_NUM_THREADS=1 $(PYTEST) --dist loadgroup -m slow

# Rerun NUTS for each stored reference whose graph or data have changed.
references: kernels
	LATENTZOO_WRITE_REFERENCES=1 OPENBLAS_NUM_THREADS=1 $(PYTEST) -k with_nuts

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Neither mypy nor import-linter follows the package-dir mapping, so they check an installed copy.
typecheck: $(READY)
	rm -rf build/typecheck build/lib
	$(BIN)/pip install --quiet --no-deps --target build/typecheck .
	cd build/typecheck && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p latentzoo
	cd build/typecheck && ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml

wheel-check: $(READY)
	sh scripts/check_wheel.sh $(BIN)/python

oldest-check:
	python=$$(sh scripts/find_python.sh) && sh scripts/check_oldest.sh "$$python"

bench: kernels
	for name in headline speed costs options blind calibration poisson recordings clusters gpfa fmri ep any_model own_code releases; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done

bench-quick: kernels
	$(BIN)/python benchmarks/speed.py --quick

notebooks: kernels
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python scripts/run_notebooks.py

# Compile once here, and not in each test worker.
kernels: $(READY)
	$(BIN)/python scripts/compile_kernels.py

$(READY): pyproject.toml constraints.txt
	@test -x $(BIN)/pip || { python=$$(sh scripts/find_python.sh) && "$$python" -m venv $(VENV); }
	@echo "Installing latentzoo and its tools into $(VENV); this takes a minute or two."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info demo.png
