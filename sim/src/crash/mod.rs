//! The crash simulation: the real engine, under random load and faults, crashed at any step.
//!
//! One seed fixes one set of drives and its whole history, so a failure replays from its seed alone.

mod campaign;
mod error;
mod file_systems;
mod hardware;
mod history;
mod load;
mod mirrored;
mod operator;
mod oracle;
mod refusals;
mod rig;
mod round;
mod tally;
mod target;
mod trouble;

pub use campaign::{
    FIRST_MIRRORED_SEED, Failure, run_campaign, run_mirrored_campaign, run_mirrored_seed, run_seed,
};
pub use error::Error;
pub use load::{Action, Checked};
pub use mirrored::MirrorTally;
pub use rig::Rig;
pub use tally::Tally;
pub use target::Target;
