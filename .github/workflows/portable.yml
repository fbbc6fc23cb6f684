name: macOS and Windows
on: [push, pull_request]

jobs:
  conformance:
    strategy:
      fail-fast: false
      matrix:
        include:
          # CoreMIDI has virtual ports, and WinMM has none.
          - {os: macos-latest, backends: "loopback,midir"}
          - {os: windows-latest, backends: loopback}
    runs-on: ${{ matrix.os }}
    env:
      MIDIIO_TEST_BACKENDS: ${{ matrix.backends }}
    steps:
      - uses: actions/checkout@v4
      - uses: erlef/setup-beam@v1
        with: {otp-version: "27", rebar3-version: "3"}
      - run: rebar3 eunit "--module=midiio_sending_tests,midiio_receiving_tests,midiio_scheduling_tests,midiio_term_tests,midiio_track_tests"
