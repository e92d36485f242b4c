//! Frees the process's memory, which its heirs would otherwise keep from a new process.
//!
//! The kernel keeps the pages of transfers in flight, with their contents.

use std::{fs, io};

use super::heir;

/// Smaller private mappings stay. They include the libraries' own data.
const LARGE_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
struct Mapping {
    start: usize,
    bytes: usize,
}

pub(super) struct Mappings {
    /// Hugepages, the registers of PCI devices, and files, whose locks a mapping keeps.
    shared: &'static [Mapping],
    private: &'static [Mapping],
}

impl Mappings {
    pub fn read() -> io::Result<Self> {
        let (mut shared, mut private) = (Vec::new(), Vec::new());
        for line in String::from_utf8_lossy(&fs::read("/proc/self/maps")?).lines() {
            let fields: Vec<_> = line.split_whitespace().collect();
            let [range, access, _, _, inode, ref name @ ..] = fields[..] else { continue };
            let Some(mapping) = Mapping::parse(range) else { continue };
            // The kernel finds a context for asynchronous I/O through its ring.
            if access.ends_with('s') && name.first() != Some(&"/[aio]") {
                shared.push(mapping);
            } else if access == "rw-p" && inode == "0" && mapping.bytes >= LARGE_BYTES {
                private.push(mapping);
            }
        }
        Ok(Self { shared: shared.leak(), private: private.leak() })
    }

    /// Unmaps the shared memory now. Starts an heir that outlives the process, so that the process's own exit
    /// waits for no I/O, and that then discards the private memory.
    ///
    /// # Safety
    /// Nothing may use the shared memory again.
    pub unsafe fn release(&self) {
        for mapping in self.shared {
            // SAFETY: the caller vouches for it.
            unsafe { libc::syscall(libc::SYS_munmap, mapping.start, mapping.bytes) };
        }
        // SAFETY: the call takes no memory. Pages that are locked could not be discarded.
        unsafe { libc::syscall(libc::SYS_munlockall) };
        let private = &*heir::bequeath(self.private.len(), self.private.iter().copied()).unwrap_or_default();
        // SAFETY: the work makes bare calls on what was bequeathed. The memory goes after the last thread.
        unsafe {
            heir::start(move |parent| {
                while parent.lives_on() {}
                for mapping in private {
                    libc::syscall(libc::SYS_madvise, mapping.start, mapping.bytes, libc::MADV_DONTNEED);
                }
            });
        }
    }
}

impl Mapping {
    fn parse(range: &str) -> Option<Self> {
        let (start, end) = range.split_once('-')?;
        let (start, end) = (usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?);
        Some(Self { start, bytes: end.checked_sub(start)? })
    }
}
