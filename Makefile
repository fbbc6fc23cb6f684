# `make` builds the library, `make test` runs the portable tests, and `make test-all` runs
# everything. Each target checks for the system packages that it needs, and with apt installs them:
# see scripts/need.

.PHONY: all demo docs reference package clean lint cross-check
.PHONY: test test-build test-rust test-erlang test-elixir test-all
.PHONY: test-linux need-linux test-valgrind test-network test-jack test-install test-alsa test-pipewire
.PHONY: test-platforms test-midir test-usb test-midi2 test-coremidi test-package test-arm test-otp test-wine
.PHONY: test-remaining test-linux-systems test-other-systems test-libraries soak endurance fuzz
.PHONY: bench-build bench bench-songs bench-transport bench-network bench-instructions
.NOTPARALLEL:

# These crates are outside the workspace, so that the package builds without them.
BASELINE_CRATES = bench/baselines/midir bench/baselines/rustler
OTHER_CRATES = $(BASELINE_CRATES) native/fuzz test/coremidi/block2 test/peers/zmidi
TESTED_CRATES = -p midiio_core -p midiio_network -p midiio_backends -p midiio_ports
ON_LOOPBACK = test/conformance test/supervision test/soak test/data_modules test/songs test/transport test/properties \
  midiio_docs_tests midiio_examples_tests midiio_need_tests midiio_self_test_tests midiio_show_tests
ON_ALL_BACKENDS = test/conformance test/supervision test/systems test/soak midiio_cli_tests midiio_self_test_tests
ON_NETWORK = test/conformance test/supervision test/soak
PIPEWIRES = 0.3 1.4
ON_PIPEWIRE = test/conformance test/supervision midiio_server_tests midiio_pipewire_tests midiio_duplicate_name_tests
ON_ARM = test/conformance test/data_modules midiio_port_tests midiio_clock_tests midiio_ump_port_tests \
  midiio_network_round_trip_tests
LINT_PATH = -pa _build/lint/lib/midiio/ebin _build/lint/lib/midiio/bench _build/lint/lib/midiio/test/simulation
FUZZ_SECONDS = 600
BUILD = $(or $(REBAR_BASE_DIR),_build)
# By default a VM's idle schedulers busy-wait, and yield the CPU as they do. On a busy machine each
# file operation then waits behind other programs, and rebar3 takes minutes to start.
export ERL_AFLAGS ?= +sbwt none +sbwtdcpu none +sbwtdio none

all:
	@scripts/need build
	rebar3 compile

reference:
	mix compile >&2
	mix run --no-compile scripts/reference.exs >docs/reference.md

docs:
	scripts/manual

demo: all
	@mkdir -p $(BUILD)/demo
	@erlc -o $(BUILD)/demo examples/demo.erl
	@erl -noshell -pa $(BUILD)/default/lib/midiio/ebin $(BUILD)/demo -s demo main -s erlang halt

# The portable suite. It needs only Erlang, rebar3, Rust and Elixir, and runs with bash 3.2 and BSD's tools.
test: test-build test-rust test-erlang test-elixir

test-all: test test-remaining

test-linux: need-linux test-build lint test-install test-linux-systems

test-platforms: test-other-systems test-libraries

# This is test-linux and test-platforms in less time. The suites of the systems leave much of the CPU
# idle, so the package's libraries are compiled meanwhile. What the compilers need is installed
# first, because apt can't run twice at once.
test-remaining: need-linux test-build lint test-install
	@for job in package cross-check ump-kernel interop; do scripts/need $$job || exit; done
	scripts/side-by-side 'nice -n 19 scripts/prebuild' \
	  '$(MAKE) -o test-build -o need-linux test-linux-systems test-other-systems'
	$(MAKE) -o test-build -o need-linux test-libraries

# Valgrind uses one core, so the network suites run beside it. The PipeWire and JACK suites mostly
# wait, so they run in parallel with each other and with the cross-check.
test-linux-systems: need-linux test-build test-alsa
	scripts/side-by-side '$(MAKE) -o need-linux test-valgrind' '$(MAKE) -o test-build -o need-linux test-network'
	scripts/side-by-side 'nice -n 19 scripts/cross-check' \
	  '$(MAKE) -o test-build -o need-linux test-pipewire' '$(MAKE) -o test-build -o need-linux test-jack'

test-other-systems: test-midir test-usb test-midi2 test-coremidi test-otp

test-libraries: test-package test-arm test-wine

test-build:
	@scripts/need test
	rebar3 compile
	rebar3 as test compile

need-linux:
	@scripts/need linux

test-valgrind test-jack test-install test-alsa test-midir test-pipewire test-usb test-midi2: need-linux
test-package test-wine soak: need-linux

lint:
	cargo fmt --all --check
	rustfmt --check --edition 2024 native/midiio_backends/src/*/mod.rs
	cargo clippy --quiet --locked --all-targets -- -D warnings
	for features in '' rtpmidi netmidi2; do \
	  cargo clippy --quiet --locked -p midiio_nif --no-default-features --features="$$features" -- -D warnings || exit; \
	done
	RUSTDOCFLAGS="-D warnings" cargo doc --quiet --locked --no-deps --document-private-items
	for crate in $(OTHER_CRATES); do \
	  cargo fmt --check --manifest-path $$crate/Cargo.toml && \
	  cargo clippy --quiet --locked --manifest-path $$crate/Cargo.toml --target-dir target -- -D warnings || exit; \
	done
	rebar3 as lint xref
	escript scripts/layers.escript _build/lint/lib/midiio/ebin
	rebar3 dialyzer
	for script in scripts/*.escript; do ! escript -s $$script 2>&1 | grep . || exit; done
	mix format --check-formatted
	mix compile --warnings-as-errors
	elixir -pa _build/mix/dev/lib/midiio/ebin scripts/dialyze.exs
	shellcheck .ci/run bin/midiio $$(grep -l '^#!/usr/bin/env bash' scripts/*)

test-rust:
	cargo test --quiet --locked $(TESTED_CRATES)

# The tests in test/network mostly wait for time-outs, so they run beside the others.
test-erlang: test-build
	scripts/side-by-side 'scripts/eunit loopback $(ON_LOOPBACK)' 'scripts/eunit rtpmidi,netmidi2 test/network'
	MIDIIO_TEST_WIRE=ump scripts/eunit loopback test/conformance midiio_ump_port_tests

test-elixir:
	@if command -v mix >/dev/null; then \
	  MIX_ENV=test mix do compile --warnings-as-errors + test --warnings-as-errors; \
	else \
	  echo "SKIPPED: the Elixir tests, because Elixir is not installed"; test -z "$$CI"; \
	fi

test-valgrind:
	scripts/valgrind

test-network: test-build
	scripts/side-by-side 'scripts/eunit rtpmidi $(ON_NETWORK)' 'scripts/eunit netmidi2 $(ON_NETWORK)' \
	  'MIDIIO_TEST_WIRE=ump scripts/eunit netmidi2 test/conformance midiio_ump_port_tests'
	scripts/with-network scripts/eunit rtpmidi,netmidi2 test/interop

# This includes the Rust tests that `make test` skips because they need a JACK server.
test-jack: test-build
	scripts/with-jack cargo test --quiet --locked $(TESTED_CRATES) -- --ignored --skip sequencer
	MIDIIO_TEST_SHELL=dash scripts/with-jack scripts/eunit jack $(ON_ALL_BACKENDS) midiio_cli_transport_tests
	MIDIIO_TEST_SHELL='bash --posix' scripts/with-jack scripts/eunit jack midiio_cli_tests
	scripts/eunit loopback test/systems
	scripts/eunit serial test/conformance midiio_serial_tests
	scripts/eunit rtpmidi,netmidi2 midiio_cli_network_tests

test-install: test-build
	scripts/eunit loopback midiio_install_tests

test-alsa test-midir: test-build
	scripts/with-alsa scripts/eunit $(@:test-%=%) $(ON_ALL_BACKENDS)

test-pipewire: test-build
	for version in $(PIPEWIRES); do \
	  scripts/with-pipewire $$version scripts/eunit jack $(ON_PIPEWIRE) || exit; \
	done

test-usb: test-build
	scripts/with-alsa --guest 6.1 scripts/eunit alsa,midir midiio_usb_tests midiio_identical_devices_tests midiio_usb_soak_tests
	for version in $(PIPEWIRES); do \
	  scripts/with-pipewire $$version true && \
	  scripts/with-alsa --guest 6.1 with-pipewire $$version scripts/eunit jack midiio_bridge_tests || exit; \
	done

test-midi2: test-build
	scripts/new-alsa
	scripts/with-alsa --guest ump scripts/eunit alsa,midir midiio_midi2_tests
	MIDIIO_TEST_WIRE=ump scripts/with-alsa --guest ump scripts/eunit alsa test/conformance midiio_ump_port_tests

test-coremidi: test-build
	scripts/build-coremidi
	MIDIIO_TEST_STANDIN=coremidi MIDIIO_EBIN=$(CURDIR)/_build/coremidi/midiio/ebin \
	  scripts/eunit midir test/conformance test/supervision test/coremidi

test-package: test-build package
	scripts/eunit loopback midiio_package_tests

test-arm: test-build package
	for machine in arm64 armhf; do \
	  MIDIIO_ERL="scripts/with-arm $$machine" scripts/eunit loopback $(ON_ARM) || exit; \
	done

test-otp: test-build
	scripts/with-otp scripts/test-otp

test-wine: export MIDIIO_ERL = scripts/with-wine
test-wine: test-build package
	scripts/with-wine
	MIDIIO_TICK=1 scripts/eunit loopback test/conformance midiio_ump_port_tests midiio_windows_tests \
	  midiio_network_round_trip_tests
	scripts/with-alsa --guest 6.1 scripts/eunit midir test/conformance midiio_windows_tests

soak: export MIDIIO_SOAK = full
soak: export MIDIIO_TEST_VERBOSE = yes
soak: test-build
	scripts/with-jack scripts/eunit loopback,jack test/soak midiio_vm_tests midiio_jack_tests midiio_scheduling_tests
	scripts/with-alsa scripts/eunit alsa,midir test/soak midiio_vm_tests midiio_alsa_tests
	scripts/eunit serial midiio_long_run_tests
	scripts/eunit loopback midiio_transport_simulation_tests
	scripts/eunit rtpmidi,netmidi2 test/soak midiio_vm_tests midiio_scheduling_tests midiio_network_exposure_tests
	MIDIIO_TEST_WIRE=ump scripts/eunit loopback test/soak
	scripts/with-alsa --guest 6.1 scripts/eunit alsa midiio_usb_soak_tests
	for version in $(PIPEWIRES); do \
	  scripts/with-pipewire $$version scripts/eunit jack midiio_long_run_tests || exit; \
	done

endurance: test-build
	MIDIIO_SOAK=endurance MIDIIO_TEST_VERBOSE=yes scripts/eunit loopback midiio_long_run_tests

bench-build:
	@scripts/need bench
	@rebar3 as lint compile >&2
	@mkdir -p _build/baselines
	@cc -O2 -Wall -Werror -o _build/baselines/alsa_write bench/baselines/alsa_write.c -lasound
	@cc -O2 -Wall -Werror -shared -fPIC -o _build/baselines/minimal_nif.so bench/baselines/minimal_nif.c -lasound \
	  -I"$$(erl -noshell -eval 'io:put_chars(code:root_dir()), halt().')/usr/include"
	@c++ -O2 -Wall -Werror -std=c++17 -o _build/baselines/rtmidi bench/baselines/rtmidi.cpp $$(pkg-config --cflags --libs rtmidi)
	@for crate in $(BASELINE_CRATES); do \
	  cargo build --quiet --release --locked --manifest-path $$crate/Cargo.toml --target-dir target/baselines || exit; \
	done
	@cp target/baselines/release/midir_baseline target/baselines/release/libminimal_rustler.so _build/baselines/

# The benchmarks use the VM's default flags, as a user would.
bench: ERL_AFLAGS =
bench: bench-build
	@scripts/with-jack erl -noshell $(LINT_PATH) -s bench_timing main -s bench_routes main -s bench_scaling main -s erlang halt
	@$(MAKE) --no-print-directory -o bench-build bench-songs bench-transport bench-network
	@scripts/with-alsa erl -noshell $(LINT_PATH) -s bench_alsa main -s erlang halt
	@scripts/with-alsa --guest 6.1 erl -noshell $(LINT_PATH) -s bench_usb main -s erlang halt
	@test -e /dev/snd/seq || echo "The alsa rows ran under emulation, where only ratios mean anything."
	@$(MAKE) --no-print-directory -o bench-build bench-instructions

bench-songs: bench-build
	@test -d _build/baselines/python/symusic || \
	  python3 -m pip install --quiet --only-binary :all: --target _build/baselines/python symusic==0.6.0
	@erl -noshell $(LINT_PATH) -s bench_songs main -s erlang halt

bench-transport: bench-build
	@erl -noshell $(LINT_PATH) -s bench_player main -s bench_tempo main -s erlang halt

bench-network: ERL_AFLAGS =
bench-network: bench-build
	@scripts/with-network erl -noshell $(LINT_PATH) -s bench_network main -s erlang halt

# The schedulers must not busy-wait here, because those instructions would be counted too.
bench-instructions: bench-build
	@scripts/with-alsa --count-instructions erl +sbwt none +sbwtdcpu none +sbwtdio none -noshell \
	  $(LINT_PATH) -s bench_instructions main -s erlang halt

fuzz:
	command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list --fuzz-dir native/fuzz); do \
	  cargo fuzz run --fuzz-dir native/fuzz --sanitizer none --debug-assertions $$target -- -max_total_time=$(FUZZ_SECONDS) -max_len=1024 || exit; \
	done

cross-check:
	scripts/cross-check

package:
	@scripts/prebuild >&2
	@escript scripts/package.escript _build/prebuilt

clean:
	rm -rf _build target priv doc
