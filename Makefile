# demo, check, test, lint, bench and figures each install the system packages that they need.

CARGO_TARGET_DIR ?= target
FLIMGRID := $(CARGO_TARGET_DIR)/release/flimgrid
VENV := $(CARGO_TARGET_DIR)/venv
PEERS := $(CARGO_TARGET_DIR)/peers
SWIFTSHADER ?= $(wildcard /usr/lib/chromium/vk_swiftshader_icd.json)
# The napari tests open a window. On Linux it gets a display of its own.
XVFB ?= $(if $(filter Linux,$(shell uname)),env -u WAYLAND_DISPLAY xvfb-run -a -s '-screen 0 1600x1200x24')

.PHONY: demo build check test test-rust test-python lint bench figures test-packages

demo: build
	@mkdir -p demo
	$(FLIMGRID) fit assets/cells.h5 --labels assets/cells_labels.png --prior spatial -o demo/cells.h5 --report --force
	@echo "Open demo/cells.html in a browser."

build:
	@sh scripts/install-packages.sh build
	cargo build --release --locked

# For use while working.
check:
	@sh scripts/install-packages.sh build
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo test --locked --lib -- --skip gpu --skip backend::tests::trials --skip backend::tests::images

test: test-rust test-python

test-rust: test-packages
	cargo test --locked
ifeq ($(FLIMGRID_SKIP_GPU),)
	@$(MAKE) --no-print-directory test-swiftshader
endif

# The shaders again, through a second compiler. A make of its own sees the packages just installed.
.PHONY: test-swiftshader
test-swiftshader:
ifeq ($(SWIFTSHADER),)
	@echo "SwiftShader was not found, so the shaders ran on one adapter only. Set SWIFTSHADER to its ICD file."
	@test -z "$$CI"
else
	VK_ICD_FILENAMES=$(SWIFTSHADER) cargo test --locked --lib --test suite gpu
endif

test-python: $(VENV)/ready
	VIRTUAL_ENV=$(abspath $(VENV)) $(VENV)/bin/maturin develop --locked --features python
	$(XVFB) $(VENV)/bin/pytest

lint: $(VENV)/ready
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	PYO3_PYTHON=$(abspath $(VENV))/bin/python cargo clippy --locked --features python -- -D warnings
	cargo check --manifest-path fuzz/Cargo.toml --target-dir $(CARGO_TARGET_DIR)/fuzz
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# COMPARE narrows the comparison: make bench COMPARE="--workloads varied --peers chebyfit --turns 1"
bench: build $(PEERS)/ready
	FLIMGRID=$(FLIMGRID) $(PEERS)/bin/python benches/compare.py $(COMPARE)
	FLIMGRID=$(FLIMGRID) $(PEERS)/bin/python benches/scaling.py
	FLIMGRID=$(FLIMGRID) $(PEERS)/bin/python benches/models.py
	FLIMGRID=$(FLIMGRID) $(PEERS)/bin/python benches/priors.py

figures: build $(VENV)/ready
	@test -n "$$FLIMGRID_DATA" || { echo "Set FLIMGRID_DATA to the folder of reference data." >&2; exit 1; }
	$(VENV)/bin/python scripts/paper_figures.py $(FLIMGRID) "$$FLIMGRID_DATA/kaye" $(CARGO_TARGET_DIR)/figures
	$(VENV)/bin/python scripts/dim_figure.py $(FLIMGRID) "$$FLIMGRID_DATA/instruments" $(CARGO_TARGET_DIR)/figures/dim.png

test-packages:
	@sh scripts/install-packages.sh test

$(VENV)/ready: scripts/requirements.txt | test-packages
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --no-compile -r $<
	@touch $@

$(PEERS)/ready: benches/requirements.txt | test-packages
	python3 -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet -r $<
	$(PEERS)/bin/pip install --quiet --no-deps --ignore-requires-python flimkit==0.14.2
	@touch $@
