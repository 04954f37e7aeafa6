PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The version that the figures in docs/ were measured with. `make demo TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0

.PHONY: demo test bench bench-quality clean

demo: $(VENV)/.train
	$(BIN)/cmlapp train small --steps 300000 --out runs/demo/ppo --overwrite
	$(BIN)/cmlapp compare small --agent runs/demo/ppo --out runs/demo --overwrite

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/speed.py

bench-quality: $(VENV)/.dev
	$(BIN)/python benchmarks/quality.py

clean:
	rm -rf $(VENV) dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.train $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[$*]"
	touch $@
