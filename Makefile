PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export VENV

.PHONY: demo test test-windows wheels lint bench quality quality-network quality-drawing samples figures wheel clean

demo test:
	$(PYTHON) tasks.py $@

# Under Wine, on Debian.
test-windows: $(VENV)/.lint
	.ci/windows $(BIN)

# Whether every system can install it without a compiler. That depends on the day, so .ci/run leaves it out.
wheels: $(VENV)/.lint
	$(BIN)/python .ci/wheels.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ONLY)

# DATA is a folder with images/ and masks/, or a folder of such folders.
DATA ?= $(if $(ENTTHRESH_TEST_DATA),$(ENTTHRESH_TEST_DATA)/truth)
quality: $(VENV)/.bench
	$(BIN)/python -m benchmarks.quality $(DATA) $(FLAGS)

quality-network: $(VENV)/.bench $(VENV)/.network
	$(BIN)/python -m benchmarks.network $(DATA) $(FLAGS)

quality-drawing: $(VENV)/.bench
	$(BIN)/python -m benchmarks.drawing $(DATA) $(FLAGS)

samples: $(VENV)/.base
	$(BIN)/python sample_images/make_samples.py

figures: $(VENV)/.test
	$(BIN)/python docs/make_figures.py

wheel: $(VENV)/.base
	$(BIN)/pip wheel --no-deps --wheel-dir dist .

clean:
	rm -rf $(VENV) demo-out dist .bench .wine

$(VENV)/.base $(VENV)/.test $(VENV)/.lint $(VENV)/.bench $(VENV)/.network: $(VENV)/.%: pyproject.toml
	$(PYTHON) tasks.py install $*
