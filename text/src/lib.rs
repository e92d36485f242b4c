//! Sizes as people write them, and text files as people save them.

pub mod size;
pub mod text;
