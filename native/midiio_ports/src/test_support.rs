//! This module has the settings that the property tests of inputs and outputs share.

use proptest::test_runner::{Config, RngSeed};

/// Runs the same cases every time, so that a failure can be repeated. The variable
/// `MIDIIO_SIMULATION_SEED` picks other ones.
pub fn seeded(cases: u32) -> Config {
    let seed = std::env::var("MIDIIO_SIMULATION_SEED").map_or(31250, |seed| seed.parse().unwrap());
    Config { cases, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() }
}
