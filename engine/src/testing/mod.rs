//! Entry points for the fuzzer and the simulations, which a target never calls.

pub mod fuzz;
