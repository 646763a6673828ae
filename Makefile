CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
LOCKPROF := $(TARGET)/release/lockprof
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PACKAGE := lockprof-$(VERSION)-x86_64-linux-gnu
NATIVE := $(wildcard fixtures/*.c fixtures/*.cpp fixtures/hazards/*.c* fixtures/approx/*.c* fixtures/bench/*.c fixtures/names/*.c*)
PREFIX ?= /usr/local
SHARE := $(DESTDIR)$(PREFIX)/share
VIEWER := crates/cli/viewer
LIBRARY := $(TARGET)/library/release/liblockprof_sync

.PHONY: build library install install-library install-manual demo test test-apps test-glibc test-install soak bench lint dist clean

build:
	$(CARGO) build --locked --release -p lockprof

library:
	$(CARGO) rustc --locked --release -p lockprof-sync --features c --crate-type cdylib,staticlib \
		--target-dir "$(TARGET)/library" -- -C panic=abort -C link-arg=-Wl,-soname,liblockprof.so.0

install: build install-library install-manual
	install -D "$(LOCKPROF)" "$(DESTDIR)$(PREFIX)/bin/lockprof"

install-manual: build
	"$(LOCKPROF)" man -o "$(SHARE)/man/man1"
	install -d "$(SHARE)/bash-completion/completions" "$(SHARE)/zsh/site-functions" "$(SHARE)/fish/vendor_completions.d"
	"$(LOCKPROF)" completions bash > "$(SHARE)/bash-completion/completions/lockprof"
	"$(LOCKPROF)" completions zsh > "$(SHARE)/zsh/site-functions/_lockprof"
	"$(LOCKPROF)" completions fish > "$(SHARE)/fish/vendor_completions.d/lockprof.fish"

install-library: library
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include" crates/sync/include/*.h
	install -D "$(LIBRARY).so" "$(DESTDIR)$(PREFIX)/lib/liblockprof.so.0"
	ln -sf liblockprof.so.0 "$(DESTDIR)$(PREFIX)/lib/liblockprof.so"
	install -m 644 "$(LIBRARY).a" "$(DESTDIR)$(PREFIX)/lib/liblockprof.a"
	install -d "$(DESTDIR)$(PREFIX)/lib/pkgconfig"
	sed 's/@VERSION@/$(VERSION)/' crates/sync/lockprof.pc.in > "$(DESTDIR)$(PREFIX)/lib/pkgconfig/lockprof.pc"

demo: build
	$(CC) -O2 -g -pthread fixtures/demo.c -o "$(TARGET)/demo"
	"$(LOCKPROF)" record -- "$(TARGET)/demo"
	"$(LOCKPROF)" report
	"$(LOCKPROF)" export flamegraph -o blame.svg

test:
	$(CARGO) test --locked --workspace

$(VIEWER)/node_modules: $(VIEWER)/package-lock.json
	command -v npm || .ci/debian npm
	cd $(VIEWER) && npm ci --ignore-scripts && touch node_modules

$(TARGET)/perfetto:
	python3 -m pip --version || .ci/debian python3-pip
	python3 -m pip install --quiet --target "$@" perfetto==0.59.1 protobuf==7.37.1

test-apps: $(VIEWER)/node_modules $(TARGET)/perfetto
	.ci/debian sysbench pigz rocksdb-tools pkg-config libglib2.0-dev libabsl-dev \
		memcached x264 xz-utils zstd python3 nodejs default-jdk-headless golang-go \
		libjemalloc-dev libgoogle-perftools-dev util-linux mount chromium fonts-dejavu-core openmpi-bin \
		debuginfod dwz iproute2 musl-tools procps postgresql clang libc++-dev libc++abi-dev libomp-dev libtbb-dev libsqlite3-dev tmux
	$(CARGO) test --locked --workspace --test apps --test attach_apps --test libraries --test hosts --test others \
		--test sampled_locks --test own_locks --test top_screen --test traces --test tuning -- --nocapture --test-threads 1

$(TARGET)/glibc-2.28:
	@command -v micromamba || { echo "This needs micromamba, to install glibc 2.28 from conda-forge." >&2; exit 1; }
	micromamba create --yes --quiet --prefix "$(abspath $@)" --channel conda-forge sysroot_linux-64=2.28

test-glibc: $(TARGET)/glibc-2.28
	OLD_SYSROOT="$(abspath $<)/x86_64-conda-linux-gnu/sysroot" $(CARGO) test --locked --workspace --test other_glibc

test-install: dist
	.ci/test-install dist/$(PACKAGE).tar.gz

soak:
	.ci/debian libjemalloc-dev libgoogle-perftools-dev util-linux mount golang-go debuginfod dwz iproute2
	SOAK_ROUNDS=$(or $(ROUNDS),50) $(CARGO) test --locked --workspace --no-fail-fast \
		--test hazards --test interposition --test hosts --test endings --test fuzz

bench: $(VIEWER)/node_modules
	.ci/debian chromium linux-perf valgrind time rocksdb-tools memcached pigz x264 pkg-config \
		libglib2.0-dev libabsl-dev libsqlite3-dev postgresql
	$(CARGO) bench --locked --no-fail-fast -p lockprof --bench accuracy --bench speedup --bench overhead --bench footprint --bench approx --bench tuning --bench attach --bench remedies -- $(ROWS)

lint: $(VIEWER)/node_modules
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked -p lockprof-sync --features c -- -D warnings
	for feature in "" adaptive fair structures; do \
		$(CARGO) clippy --locked -p lockprof-sync --features "$$feature" -- -D warnings || exit; done
	rustfmt --check --edition 2024 fixtures/*.rs fixtures/rust/src/main.rs fixtures/rust/src/lib.rs fixtures/rust/src/bin/*.rs fixtures/rust/src/bin/*/main.rs
	$(CARGO) clippy --locked --manifest-path fixtures/rust/Cargo.toml --target-dir "$(TARGET)" -- -D warnings
	clang-format --dry-run --Werror $(NATIVE) fixtures/*.h fixtures/*/*.h crates/sync/include/*.h
	cppcheck --quiet --error-exitcode=1 --inline-suppr -UWITH_ABSEIL -Icrates/sync/include --enable=warning,performance,portability $(NATIVE)
	shellcheck .ci/*
	cd $(VIEWER) && npm run --silent lint
	flake8 fixtures/languages
	mypy --strict --cache-dir "$(TARGET)/mypy" fixtures/languages/*.py
	NODE_PATH=/usr/share/nodejs eslint --format unix fixtures/languages/count.js
	javac -Xlint -Werror -d "$(TARGET)/java" fixtures/languages/Count.java
	test -z "$$(gofmt -l fixtures/languages)" && for file in fixtures/languages/count.go fixtures/languages/bare/main.go; do \
		GOCACHE="$(abspath $(TARGET))/go" go vet $$file || exit; done

dist: build library
	rm -rf dist/$(PACKAGE)
	mkdir -p dist/$(PACKAGE)
	$(MAKE) install-library install-manual DESTDIR= PREFIX=dist/$(PACKAGE)
	cp -R "$(LOCKPROF)" README.md docs LICENSE-* dist/$(PACKAGE)
	.ci/licences >> dist/$(PACKAGE)/LICENSE-THIRD-PARTY
	tar -C dist --owner=0 --group=0 --numeric-owner -czf dist/$(PACKAGE).tar.gz $(PACKAGE)
	@echo "Wrote dist/$(PACKAGE).tar.gz"

clean:
	$(CARGO) clean
	rm -rf dist
