//! Decides how long failing reads of metadata are repeated.
//!
//! A load must not mistake intermittent read errors for lost data, so it tries often. But each try on a dying
//! drive can take until a timeout. So the tries end after a run of failures, however many blocks are missing.

/// At an error rate of 30%, a run of this length has a chance of less than one in 10^12.
const MOST_FAILURES_IN_A_ROW: u32 = 24;

/// Each missing block gets at least this many tries, so that one short burst of errors does not end them.
const LEAST_PASSES: u32 = 4;

#[derive(Default)]
pub(crate) struct Retries {
    passes: u32,
    failures_in_a_row: u32,
}

impl Retries {
    /// Notes how a read ended, and returns whether it succeeded.
    pub fn note<T, E>(&mut self, result: &Result<T, E>) -> bool {
        self.failures_in_a_row = if result.is_ok() { 0 } else { self.failures_in_a_row + 1 };
        result.is_ok()
    }

    /// Whether the blocks that are still missing should be tried once more.
    pub fn go_on(&mut self) -> bool {
        self.passes += 1;
        self.passes <= LEAST_PASSES || self.failures_in_a_row < MOST_FAILURES_IN_A_ROW
    }
}
