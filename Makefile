# Every target installs what it needs first; see scripts/setup.

DIST := target/dist/tollgate
BARE_PINGORA := target/release/examples/bare_pingora
VENV := target/venv/bin

# The gateway that `bench` measures and `deb` packages.
BINARY ?= $(DIST)
# For example: make bench BENCH_ARGS="throughput --peers pingora --rounds 3"
BENCH_ARGS ?=

# The release that `test-upgrade` starts from.
RELEASE ?= 8852a31

CODEX_VERSION := 0.177.3
CODEX := target/codex-$(CODEX_VERSION)/node_modules/.bin/codex

FUZZ_ROUNDS ?= 5

MANIFESTS := Cargo.toml Cargo.lock .cargo/config.toml
SOURCES := $(shell find src -type f)
CONFORMANCE_VERSION := 0.1.16
CONFORMANCE := target/conformance-$(CONFORMANCE_VERSION)/node_modules/.bin/conformance
TRAINING := $(wildcard benches/training/*.py)

.PHONY: help demo test test-upgrade test-codex test-conformance power-cuts simulate fuzz lint dist bench deb

help:
	@echo "make demo          run the gateway with a sample upstream, account and key"
	@echo "make test          lint, then run every test"
	@echo "make test-upgrade  upgrade a running $(RELEASE) to this tree, alone and in a cluster"
	@echo "make test-codex    install the Codex CLI (400 MB), and run it through the bridge"
	@echo "make test-conformance  run MCP's own suite directly and through the gateway; needs Node 22"
	@echo "make power-cuts    simulate 1,000 power cuts"
	@echo "make simulate      check a long run of the whole system against a model, on both stores"
	@echo "make fuzz          try every parser on fresh random input, for $(FUZZ_ROUNDS) rounds"
	@echo "make lint          check formatting, lints and types"
	@echo "make dist          build $(DIST) with profile-guided optimisation"
	@echo "make bench         measure it beside bare Pingora, nginx and HAProxy"
	@echo "make deb           package it for Debian"

demo:
	@scripts/setup build
	cargo run --locked --bin tollgate -- demo

test: lint
	cargo test --locked

test-upgrade: target/released/$(RELEASE)
	@scripts/setup test
	TOLLGATE_RELEASED=$(CURDIR)/$< cargo test --locked --test gateway -- --ignored a_running_release

# In a network namespace that has only loopback.
test-codex: $(CODEX)
	cargo test --locked --test gateway --no-run
	TOLLGATE_CODEX=$(CURDIR)/$< unshare --map-root-user --net sh -c \
		'PATH=$$PATH:/usr/sbin ip link set lo up && cargo test --frozen --test gateway -- --ignored codex::'

test-conformance: $(CONFORMANCE)
	TOLLGATE_CONFORMANCE=$(CURDIR)/$< cargo test --locked --test gateway -- --ignored --nocapture conformance

$(CONFORMANCE):
	@scripts/setup test
	npm install --prefix target/conformance-$(CONFORMANCE_VERSION) --no-audit --no-fund --ignore-scripts \
		@modelcontextprotocol/conformance@$(CONFORMANCE_VERSION)

$(CODEX):
	@scripts/setup build codex
	npm install --prefix target/codex-$(CODEX_VERSION) --no-audit --no-fund --ignore-scripts @openai/codex@$(CODEX_VERSION)

power-cuts:
	@scripts/setup build
	cargo build --locked --example volatile_disk
	cargo test --locked --test gateway -- --ignored --nocapture a_thousand_power_cuts

# To repeat a run: SIMULATION_SEED=... make simulate
simulate:
	@scripts/setup test
	cargo test --locked --test gateway -- --ignored --nocapture simulation::

# To repeat a failure: FUZZ_SEED=... cargo test --lib fuzz
fuzz:
	@scripts/setup build
	for round in $$(seq $(FUZZ_ROUNDS)); do \
		export FUZZ_SEED=$$(od -An -N4 -tu4 /dev/urandom | tr -d ' '); \
		echo "FUZZ_SEED=$$FUZZ_SEED"; \
		cargo test --locked --quiet --lib fuzz || exit; \
	done

target/released/%:
	@scripts/setup build
	scripts/build-release $*

lint:
	@scripts/setup test
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(VENV)/mypy --strict

dist: $(DIST)

bench: $(BINARY) $(BARE_PINGORA)
	@scripts/setup bench
	python3 -m benches --binary "$(BINARY)" --bare-pingora $(BARE_PINGORA) $(BENCH_ARGS)

deb: $(BINARY)
	@scripts/setup deb
	packaging/build-deb "$(BINARY)"

$(DIST): $(MANIFESTS) $(SOURCES) $(TRAINING) scripts/dist
	@scripts/setup dist
	scripts/dist

# Cargo leaves an up-to-date binary untouched, which make would take for a stale one.
$(BARE_PINGORA): $(MANIFESTS) benches/bare_pingora.rs
	@scripts/setup build
	cargo build --locked --release --example bare_pingora --target-dir target
	@touch $@

# Two set-ups at once would contend for apt's lock; cargo uses every core anyway.
.NOTPARALLEL:
