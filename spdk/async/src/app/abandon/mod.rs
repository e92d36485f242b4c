//! Ends the process while a device hangs.
//!
//! A plain exit waits for all asynchronous I/O before it closes any descriptor, so one device that hangs would
//! keep every port and every other device. Here, small [heirs](heir) share the process's memory and descriptors,
//! and do the waiting in its place.
//!
//! Invariants:
//! - A device's descriptors, and so its claims and locks, are closed only after its I/O has ended. That holds
//!   even if an heir is killed: the last one to exit waits for all I/O, and only then closes what is left.
//! - Once the other threads are halted, nothing allocates or takes a lock, since they may hold any.

mod descriptors;
mod heir;
mod memory;
mod threads;

use std::io;

use memory::Mappings;

use crate::aio::ledger;

/// Ends the process with `code`, within seconds and without SPDK's shutdown. Any thread may call it. To hosts and
/// devices it is like a kill: nothing is flushed.
///
/// Sockets, locks and devices that answer are free when the process has ended. A device that still has I/O in
/// flight stays open, with every lock on it, in a process named `draining`, which ends when the device answers.
///
/// The kernel cannot end a thread that is in an uninterruptible call, such as a `fallocate` on a block device that
/// hangs. The process can then not be reaped until that call returns, but the rest is freed all the same.
pub fn abandon(code: i32) -> ! {
    crate::logging::output::print_sums();
    if let Err(error) = hand_over() {
        log::error!("the process cannot end before its devices answer: {error}");
    }
    // SAFETY: it ends the process, and runs no exit handler.
    unsafe { libc::_exit(code) }
}

/// It fails only before it has halted a thread.
fn hand_over() -> io::Result<()> {
    let routes = ledger::close();
    let (mappings, descriptor_limit) = (Mappings::read()?, descriptors::limit()?);
    threads::halt_others()?;
    // SAFETY: the other threads are halted, and this one uses nothing of SPDK's from here on.
    unsafe {
        mappings.release();
        descriptors::release(descriptor_limit, routes);
    }
    Ok(())
}
