name: Linux, macOS and Windows
on: [push, pull_request]

jobs:
  portable:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: {otp-version: "29", elixir-version: "1.20", rebar3-version: "3"}
      - run: make test
      - name: The real CoreMIDI
        if: runner.os == 'macOS'
        run: |
          bin/midiio doctor --self-test
          scripts/eunit midir test/conformance test/supervision

  windows:
    runs-on: windows-latest
    env:
      # WinMM has no virtual ports.
      MIDIIO_TEST_BACKENDS: loopback
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: {otp-version: "29", rebar3-version: "3"}
      - run: rebar3 eunit "--module=midiio_sending_tests,midiio_receiving_tests,midiio_scheduling_tests,midiio_term_tests,midiio_track_tests"
