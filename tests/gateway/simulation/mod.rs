//! Thirty accounts use the whole gateway at once, and a model says what each must get and pay.
//!
//! A feature that moves money joins by adding a row to `steps::STEPS`, its rule to `model`, and the
//! outcomes that a run must reach to `history::OUTCOMES`.

mod call;
mod dice;
mod history;
mod model;
mod prices;
mod steps;
mod text;
mod unmodelled;
mod upstream;
mod wire;
mod world;

use steps::Simulation;
use world::Store;

const SHORT_SEED: u64 = 1;
const SHORT_ROUNDS: usize = 3;
const EXTRA_ROUNDS_MAX: usize = 5;
const LONG_ROUNDS: usize = 40;

fn simulate(store: Store, default_seed: u64, rounds: usize) {
    let seed = match std::env::var("SIMULATION_SEED") {
        Ok(seed) => seed.parse().expect("SIMULATION_SEED is a whole number"),
        Err(_) => default_seed,
    };
    println!("SIMULATION_SEED={seed} on {store:?}");
    let mut simulation = Simulation::start(store, seed);
    for _ in 0..rounds {
        simulation.play_round();
    }
    // Races make a run depend on more than its seed, so a rare outcome can take longer to reach.
    for _ in 0..EXTRA_ROUNDS_MAX {
        if simulation.has_reached_all() {
            break;
        }
        simulation.play_round();
    }
    simulation.finish();
}

#[test]
fn a_short_run_on_sqlite_agrees_with_the_model() {
    simulate(Store::Sqlite, SHORT_SEED, SHORT_ROUNDS);
}

#[test]
fn a_short_run_on_postgres_agrees_with_the_model() {
    simulate(Store::Postgres, SHORT_SEED, SHORT_ROUNDS);
}

#[test]
#[ignore = "takes minutes; `make simulate` runs it"]
fn a_long_run_on_sqlite_agrees_with_the_model() {
    simulate(Store::Sqlite, rand::random(), LONG_ROUNDS);
}

#[test]
#[ignore = "takes minutes; `make simulate` runs it"]
fn a_long_run_on_postgres_agrees_with_the_model() {
    simulate(Store::Postgres, rand::random(), LONG_ROUNDS);
}
