# Each target first installs what it needs: Debian packages, SPDK and the Python tools.

CONFIG ?= conf/demo.yaml
FUZZ_SECONDS ?= 1200
VENV := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/zcache/venv
BUILD_PACKAGES := build-essential pkg-config clang libclang-dev libaio-dev libnuma-dev uuid-dev \
	libssl-dev libncurses-dev libcunit1-dev libibverbs-dev librdmacm-dev python3
SHELL_SCRIPTS = .ci/run $(shell find . -name target -prune -o -name '*.sh' -print)
VALGRIND := valgrind --quiet --error-exitcode=99 --leak-check=full --show-leak-kinds=definite \
	--errors-for-leak-kinds=definite --fair-sched=yes
BUILD := cargo build --release --locked
UNIT_TESTS := cargo test --workspace --locked
LOOM_TESTS := env RUSTFLAGS="--cfg loom" cargo test -p zcache-engine --lib loom --target-dir target/loom
UNDER_VALGRIND := --locked --config 'target."cfg(unix)".runner="$(VALGRIND)"'

.PHONY: build run check test test-hardware crash-test control-test fuzz memcheck asan-test lint bench bench-disk deb hdd spdk python

build: spdk
	$(BUILD)

run: build
	exec target/release/zcache serve --config $(CONFIG) $(ARGS)

check: spdk python
	@cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
	@cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(VENV)/bin/ruff check
	$(VENV)/bin/python scripts/check_imports.py

# The release build ends on one core, and the live tests often wait, so the other tests are compiled meanwhile. An error of
# that shows when they are run.
test: spdk python
	{ nice -n 19 $(UNIT_TESTS) --no-run; nice -n 19 $(LOOM_TESTS) --no-run; } >/dev/null 2>&1 & \
		$(BUILD) && $(BUILD) -p zcache-hdd && $(VENV)/bin/pytest tests -m "not slow" $(ARGS); status=$$?; wait; exit $$status
	$(UNIT_TESTS)
	$(LOOM_TESTS)

test-hardware: build hdd python
	$(VENV)/bin/pytest tests/hardware $(ARGS)
	$(if $(ARGS),,$(VENV)/bin/pytest tests -m slow)

crash-test:
	@scripts/packages.sh build-essential
	cargo run --locked -p zcache-sim --example crash-sim -- $(ARGS)

control-test:
	@scripts/packages.sh build-essential
	cargo run --locked -p zcache-sim --example control-sim -- $(ARGS)

fuzz:
	@scripts/packages.sh build-essential zstd
	fuzz/run.sh $(FUZZ_SECONDS) $(FUZZ_TARGET)

memcheck:
	@scripts/packages.sh build-essential valgrind
	cargo test $(UNDER_VALGRIND) -p zcache-engine --tests
	cargo run $(UNDER_VALGRIND) -p zcache-sim --example crash-sim -- $(or $(ARGS),--crashes 200)

asan-test: spdk python
	@scripts/packages.sh llvm
	scripts/asan.sh $(VENV)/bin/pytest $(or $(ARGS),tests)

lint: check
	@scripts/packages.sh shellcheck
	RUSTDOCFLAGS="-D warnings" cargo doc --workspace --lib --no-deps --locked
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cp Cargo.lock fuzz/Cargo.lock
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target -- -D warnings
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	shellcheck $(SHELL_SCRIPTS)

bench: build hdd python
	$(VENV)/bin/python bench/run.py $(ARGS)
	$(if $(ARGS),,$(VENV)/bin/python bench/idle.py)
	$(if $(ARGS),,$(VENV)/bin/python bench/start.py)
	$(if $(ARGS),,$(VENV)/bin/python bench/mirror.py)
	$(if $(ARGS),,$(VENV)/bin/python bench/vhost.py)
	$(if $(ARGS),,$(MAKE) bench-disk)

bench-disk: build hdd python
	$(VENV)/bin/python bench/hard_disk.py $(ARGS)
	$(if $(ARGS),,$(VENV)/bin/python bench/neighbours.py)

deb: build
	packaging/build-deb.sh target/release target/debian

hdd:
	$(BUILD) -p zcache-hdd

spdk:
	@scripts/packages.sh $(BUILD_PACKAGES)
	@spdk/provide.sh >/dev/null

python:
	@scripts/venv.sh $(VENV)
