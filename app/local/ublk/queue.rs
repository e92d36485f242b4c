//! Polls one of a ublk device's queues.
//!
//! Each tag has either a command in the kernel, which ends when the tag has a request, or a running request. So the
//! rings never fill.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_spdk::rest::Alarm;
use async_spdk::{Executor, TaskSlab};
use io_uring::{IoUring, opcode, types};
use memmap2::{MmapOptions, MmapRaw};

use super::abi::{self, IoCommand, Request};
use crate::local::lane::{Lane, Payload, Work};
use crate::local::lanes::Queue;
use crate::local::link::SECTOR_BYTES;

/// What a device's queues share.
pub struct Shared {
    /// The character device.
    pub file: File,
    pub depth: u16,
    /// The kernel has ended a queue, as it does when the device is stopped.
    pub is_aborted: AtomicBool,
}

pub struct KernelQueue {
    _alarm: Alarm<RawFd>,
    ring: Rc<RefCell<IoUring>>,
    /// The kernel's description of each tag's request.
    requests: MmapRaw,
    shared: Arc<Shared>,
    index: u16,
    lane: Rc<Lane>,
    tasks: TaskSlab,
    has_commands: Cell<bool>,
}

struct Data<'a> {
    file: &'a File,
    start: u64,
}

impl Payload for Data<'_> {
    fn fetch(&self, offset: usize, buffer: &mut [u8]) -> Option<()> {
        self.file.read_exact_at(buffer, self.start + offset as u64).ok()
    }

    fn deliver(&self, offset: usize, buffer: &[u8]) -> Option<()> {
        self.file.write_all_at(buffer, self.start + offset as u64).ok()
    }
}

impl KernelQueue {
    /// The kernel ties the queue to the system thread that calls this.
    pub fn new(lane: Rc<Lane>, shared: Arc<Shared>, index: u16) -> io::Result<Self> {
        let (ring, depth) = (IoUring::new(shared.depth.into())?, usize::from(shared.depth));
        let mut mapping = MmapOptions::new();
        mapping.offset(abi::requests_offset(index)).len(depth * size_of::<Request>()).populate();
        let this = Self {
            _alarm: Alarm::on(ring.as_raw_fd())?,
            ring: Rc::new(RefCell::new(ring)),
            requests: mapping.map_raw_read_only(&shared.file)?,
            shared,
            index,
            lane,
            tasks: TaskSlab::new(Executor::current(), depth),
            has_commands: Cell::new(false),
        };
        (0..this.shared.depth).for_each(|tag| this.send(abi::FETCH, tag, 0));
        this.ring.borrow().submit()?;
        Ok(this)
    }

    /// Leaves the ring open until the process ends. If a ring is closed while its thread lives,
    /// Linux 6.12 may still hand it a request. Then no later target can recover the device.
    pub fn end_with_process(&self) {
        std::mem::forget(Rc::clone(&self.ring));
    }

    fn send(&self, opcode: u32, tag: u16, result: i32) {
        let command = zerocopy::transmute!(IoCommand { queue: self.index, tag, result, address: 0 });
        let entry =
            opcode::UringCmd16::new(types::Fd(self.shared.file.as_raw_fd()), opcode).cmd(command).build();
        // SAFETY: the command points to no memory.
        let _ = unsafe { self.ring.borrow_mut().submission().push(&entry.user_data(tag.into())) };
        self.has_commands.set(true);
    }

    /// Returns the bytes that were moved, or a negated `errno`.
    async fn serve(&self, tag: u16) -> i32 {
        // SAFETY: the tag is one that this has sent, so it is within the mapping. The kernel leaves its request as it
        // is until the commit.
        let request = unsafe { self.requests.as_ptr().cast::<Request>().add(tag.into()).read_volatile() };
        let (start, bytes) =
            (request.sector.wrapping_mul(SECTOR_BYTES), u64::from(request.sectors) * SECTOR_BYTES);
        let range = start..start.saturating_add(bytes);
        let (work, moved_bytes) = match request.flags as u8 {
            abi::READ => (Work::Read(range), bytes),
            abi::WRITE => (Work::Write(range), bytes),
            abi::FLUSH => (Work::Flush, 0),
            abi::DISCARD => (Work::Discard(range), 0),
            abi::WRITE_ZEROES => (Work::Zero(range), 0),
            _ => return -libc::EOPNOTSUPP,
        };
        let data = Data { file: &self.shared.file, start: abi::data_offset(self.index, tag) };
        self.lane.run(work, &data).await.map_or(-libc::EIO, |()| moved_bytes as i32)
    }
}

impl Queue for KernelQueue {
    fn poll(self: &Rc<Self>, may_start: bool) -> bool {
        let (mut ring, mut has_work) = (self.ring.borrow_mut(), self.has_commands.get());
        if has_work {
            let _ = ring.submit();
            self.has_commands.set(!ring.submission().is_empty());
        }
        let mut fetched = ring.completion();
        while may_start
            && let Some((vacancy, entry)) = self.tasks.reserve().and_then(|it| Some((it, fetched.next()?)))
        {
            has_work = true;
            if entry.result() < 0 {
                self.shared.is_aborted.store(true, Ordering::Relaxed);
                continue;
            }
            let (this, tag) = (Rc::clone(self), entry.user_data() as u16);
            vacancy.spawn(|| async move { this.send(abi::COMMIT_AND_FETCH, tag, this.serve(tag).await) });
        }
        has_work
    }
}
