PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The version that the figures in docs/ were measured with. `make demo TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0

# Other libraries pin versions that conflict, so each gets an environment of its own.
LIBRARIES = sb3-contrib torchrl tianshou rllib minari

IN_PARALLEL = -n auto --maxprocesses 4 --dist worksteal
JAX_CHECKS = $(VENV)/jax/bin/pytest $(IN_PARALLEL) tests/libraries/jax_checks.py
# With a test on every core, the threads of torch and BLAS would only spin against each other. So would ours, which
# `make test` leaves to the tests that ask for them. Importing QuantEcon would start numba's OpenMP layer, which gives
# torch its threads back.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_THREADING_LAYER=workqueue

# Compiling every installed module takes half of an install. Python compiles the few that are used, and must keep them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-libraries test-lowest bench bench-jax bench-quality docs clean

demo: $(VENV)/.train
	$(BIN)/cmlapp train small --steps 300000 --out runs/demo/ppo --overwrite
	$(BIN)/cmlapp compare small --agent runs/demo/ppo --out runs/demo --overwrite
	$(BIN)/cmlapp diagnose small --agent runs/demo/ppo --out runs/demo/diagnosis --overwrite

test: $(VENV)/.dev $(VENV)/oldest-gymnasium $(VENV)/jax/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(ONE_THREAD) CMLAPP_THREADS=1 $(BIN)/pytest $(IN_PARALLEL) -m "not slow"
	PYTHONPATH=$(VENV)/oldest-gymnasium $(BIN)/pytest -q tests/test_gym/test_env.py tests/test_gym/test_vector.py
	$(ONE_THREAD) CMLAPP_THREADS=1 $(JAX_CHECKS) -m "not slow"

# Apart, so that `make test` takes about ten minutes on two cores. Each leaves a quick case of its kind there.
test-slow: $(VENV)/.dev $(VENV)/jax/.installed
	$(ONE_THREAD) $(BIN)/pytest $(IN_PARALLEL) -m slow
	$(ONE_THREAD) $(JAX_CHECKS) -m slow

# The whole suite at the low end of every dependency range.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet "$(TORCH)" --constraint tests/lowest.txt --editable ".[dev]"
	$(ONE_THREAD) .venv-lowest/bin/pytest $(IN_PARALLEL)

# Runs docs/recipes.md. It is slow and needs large downloads, so CI runs only the recipes that need no other library.
test-libraries: $(LIBRARIES:%=.venv-%/.installed)
	for library in $(LIBRARIES); do .venv-$$library/bin/python tests/libraries/run_recipes.py $$library || exit 1; done

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/speed.py

bench-jax: .venv-jax/.installed
	.venv-jax/bin/python benchmarks/in_jax.py

bench-quality: $(VENV)/.dev
	$(BIN)/python benchmarks/quality.py

docs: $(VENV)/.dev
	$(BIN)/python tools/api_reference.py
	$(BIN)/python tools/support_table.py
	$(BIN)/python tools/animation.py
	$(BIN)/python tools/example_shop.py
	$(BIN)/python tools/example_diagnosis.py

clean:
	rm -rf $(VENV) .venv-lowest .venv-jax $(LIBRARIES:%=.venv-%) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.train $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile "$(TORCH)" --editable ".[$*]"
	touch $@

$(VENV)/oldest-gymnasium: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ --constraint tests/lowest.txt gymnasium

# gymnax needs an older gymnasium. Without PyTorch, this also shows that nothing but training needs it.
$(VENV)/jax/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/jax
	$(VENV)/jax/bin/python -m pip install --quiet --no-compile --editable ".[jax]" pytest pytest-xdist hypothesis
	touch $@

.venv-%/.installed: tests/libraries/%.txt pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet "$(TORCH)" --requirement $< --editable .
	touch $@
