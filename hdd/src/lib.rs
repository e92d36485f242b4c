//! The timing of a 7,200 rpm hard disk. It is a model, and has not been compared with a physical drive.

mod drive;
mod mechanics;

pub use drive::{Drive, Kind};
