PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Many tests start the command anew, and would each compile it where Python keeps no bytecode.
# Neighbouring tests share their fixtures, so each worker takes a run of them, and more when it is idle.
TEST = $(BIN)/python -m compileall -q aztecfilt tests/library && $(BIN)/pytest -n auto --dist worksteal
# `make test MARKS=` runs the slow tests too.
MARKS = not slow
QUICK = tests/detection tests/filtering tests/fitting tests/numerics tests/preparation \
	tests/io/instruments tests/io/lists \
	tests/io/products tests/io/test_text.py tests/io/maps/test_bad_input.py \
	tests/io/maps/test_selection.py tests/noise/test_spectrum.py tests/survey/test_posterior.py \
	tests/api/test_inputs.py

.PHONY: demo quick test slow lint bench validate catalogs clean

demo: $(VENV)/.ready-run
	$(BIN)/aztecfilt simulate -o demo --overwrite
	$(BIN)/aztecfilt run demo/field.fits -o demo --overwrite -q
	$(BIN)/python scripts/compare_with_truth.py demo/catalog.fits demo/truth.fits

test: $(VENV)/.ready-test
	$(TEST) -m "$(MARKS)"

slow: $(VENV)/.ready-test
	$(TEST) -m slow

# The parts that need no whole command, no real map and no large sample.
quick: $(VENV)/.ready-test
	$(TEST) $(QUICK)

lint: $(VENV)/.ready-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench: $(VENV)/.ready-bench
	$(BIN)/python benchmarks/speed.py $(PARTS)

validate: $(VENV)/.ready-validate
	$(BIN)/python -m benchmarks.validate $(PARTS)

# make catalogs MAPS=dir OUT=dir [CONFIG=file.toml] [AZTECFILT=command]
# The five stages as file rules, for every .fits and .fits.gz in MAPS.
AZTECFILT ?= $(or $(shell command -v aztecfilt),$(BIN)/aztecfilt)
SETUP := $(if $(filter $(BIN)/aztecfilt,$(AZTECFILT)),$(VENV)/.ready-run)
SOURCES := $(if $(MAPS),$(wildcard $(MAPS)/*.fits $(MAPS)/*.fits.gz))
# Under -j, make already fills the CPUs.
STAGE = -q --overwrite -o $@ $(if $(CONFIG),--config $(CONFIG)) $(if $(filter -j%,$(MAKEFLAGS)),--threads 1)
folder = $(OUT)/$(basename $(notdir $(1:.gz=)))

ifneq ($(filter catalogs,$(MAKECMDGOALS)),)
$(if $(and $(OUT),$(SOURCES)),,$(error give OUT=dir, and MAPS=dir with .fits or .fits.gz files in it))
endif

catalogs: $(foreach map,$(SOURCES),$(call folder,$(map))/catalog.fits)

define field_rules
$(2)/psd.fits $(2)/psf.fits: $(2)/%.fits: $(1) $(CONFIG) | $(SETUP)
	@mkdir -p $(2)
	$$(AZTECFILT) $$* $$< $$(STAGE)
$(2)/filtered.fits: $(1) $(2)/psd.fits $(2)/psf.fits
	$$(AZTECFILT) filter $$< --psd $(2)/psd.fits --psf $(2)/psf.fits $$(STAGE)
$(2)/calibrated.fits: $(2)/filtered.fits
	$$(AZTECFILT) calibrate $$< $$(STAGE)
$(2)/catalog.fits: $(2)/calibrated.fits
	$$(AZTECFILT) findsources $$< $$(STAGE)
endef
$(foreach map,$(SOURCES),$(eval $(call field_rules,$(map),$(call folder,$(map)))))

clean:
	rm -rf demo build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp stands for the package installed with one of its extras, or for "run", with none.
$(VENV)/.ready-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.$(if $(filter-out run,$*),[$*])'
	touch $@
