# Every target makes the virtual environment first if it is missing.
VENV ?= .venv
SYSTEM_PYTHON ?= python3
PYTHON := $(VENV)/bin/python
INSTALLED := $(VENV)/.installed

.PHONY: help install demo test lint format typecheck check bench quality stress clean
.DELETE_ON_ERROR:

help: ## list the targets
	@grep -hE '^[a-z]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 12

install: $(INSTALLED) ## install the package and its development tools

$(INSTALLED): pyproject.toml
	test -x $(PYTHON) || $(SYSTEM_PYTHON) -m venv $(VENV)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(PYTHON) -m compileall -q moepcli
	touch $@

demo: $(INSTALLED) ## restore the sample scene
	$(PYTHON) -m moepcli denoise-hsi sample_data/indian_pines/indian_pines.hdr -o out/demo
	@echo "The results are in out/demo. Open out/demo/report.html to see them."

test: $(INSTALLED) ## run the tests
	PYTHONUTF8=1 $(PYTHON) -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: $(INSTALLED) ## check style and formatting
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .

format: $(INSTALLED) ## mend style and formatting
	$(PYTHON) -m ruff check --fix .
	$(PYTHON) -m ruff format .

typecheck: $(INSTALLED) ## check the package's types, as on Linux, Windows and macOS
	for platform in linux win32 darwin; do \
	  $(PYTHON) -m mypy --platform $$platform --cache-dir .mypy_cache/$$platform || exit 1; \
	done

check: lint typecheck test ## lint, typecheck and test

bench: $(INSTALLED) ## measure speed, scaling and memory beside SVD, MNF and MOG2
	$(PYTHON) -m benchmarks.performance

quality: $(INSTALLED) ## measure cube restoration, and what each addition is worth
	$(PYTHON) -m benchmarks.quality

stress: $(INSTALLED) ## try cube restoration on 1,000 generated scenes and noises
	$(PYTHON) -m benchmarks.stress

clean: ## remove what the targets wrote, but not the environment
	rm -rf out build dist

include benchmarks/paper.mk
