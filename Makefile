PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := demo-out

.PHONY: demo test lint bench quality samples figures wheel clean

demo: $(VENV)/.base
	$(BIN)/entthresh threshold -m kapur sample_images/page.png sample_images/nuclei.tif -o $(DEMO)
	$(BIN)/entthresh threshold -m page sample_images/page.png -o $(DEMO)
	$(BIN)/entthresh threshold -m auto sample_images/nuclei.tif -o $(DEMO)
	$(BIN)/entthresh threshold -m otsu --filter spots:9 --overlay sample_images/agar.png -o $(DEMO)
	$(BIN)/entthresh quantize -m otsu --levels 6 --values cells --indexed --scores sample_images/scene.png -o $(DEMO)
	$(BIN)/entthresh quantize -m quweider sample_images/scene.png sample_images/nuclei.tif -o $(DEMO)
	$(BIN)/entthresh compare sample_images/page.png --truth sample_images/truth --invert \
		--montage --report $(DEMO)/report.html -o $(DEMO)
	$(BIN)/entthresh tune sample_images/smears --truth sample_images/truth/smears \
		-o $(DEMO)/smears.toml --report $(DEMO)/tune.html
	$(BIN)/entthresh threshold --settings $(DEMO)/smears.toml sample_images/smears -o $(DEMO)
	$(BIN)/entthresh tune sample_images/culture --truth sample_images/truth/culture --split \
		-o $(DEMO)/culture.toml --report $(DEMO)/learned.html
	$(BIN)/entthresh measure --settings $(DEMO)/culture.toml --overlay sample_images/culture -o $(DEMO)/culture
	$(BIN)/entthresh measure -m auto --channel DAPI --fill-holes --split --overlay sample_images/plate \
		--report $(DEMO)/measure.html -o $(DEMO)
	$(BIN)/entthresh measure -m otsu --channel-files _w1,_w2 --channel w1 --pixel-size 0.3um --outlines roi \
		sample_images/fish -o $(DEMO)/nuclei
	$(BIN)/entthresh measure -m otsu --channel-files _w1,_w2 --channel w2 --pixel-size 0.3um --filter spots:4 \
		--within $(DEMO)/nuclei --overlay sample_images/fish -o $(DEMO)/spots
	@echo "Masks, quantized pictures, CSV files and reports are in $(DEMO)/"

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal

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

samples: $(VENV)/.base
	$(BIN)/python sample_images/make_samples.py

figures: $(VENV)/.test
	$(BIN)/python docs/make_figures.py

wheel: $(VENV)/.base
	$(BIN)/pip wheel --no-deps --wheel-dir dist .

clean:
	rm -rf $(VENV) $(DEMO) dist .bench

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
