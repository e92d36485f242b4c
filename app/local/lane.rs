//! Runs one export's requests on one core.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{Channel, Command, IoError, IoThread, Transfer};

use super::arena::{Arena, Buffer};
use super::link::Link;

/// What a request asks for. Ranges are in bytes.
pub enum Work {
    Read(Range<u64>),
    Write(Range<u64>),
    Flush,
    Discard(Range<u64>),
    Zero(Range<u64>),
}

/// The data of a request, in its user's memory. Offsets count from its start.
pub trait Payload {
    fn fetch(&self, offset: usize, buffer: &mut [u8]) -> Option<()>;
    fn deliver(&self, offset: usize, buffer: &[u8]) -> Option<()>;
}

pub struct Lane {
    pub link: Arc<Link>,
    /// `None` while the volume is away, and until the first request.
    channel: RefCell<Option<(Channel<Buffer>, Arc<async_spdk::Opener>)>>,
    arena: Rc<Arena>,
    _thread: IoThread,
}

impl Lane {
    /// `None` if SPDK's memory has no room.
    pub fn new(link: Arc<Link>, thread: IoThread) -> Option<Self> {
        Some(Self { link, channel: RefCell::default(), arena: Arena::new()?, _thread: thread })
    }

    /// Lets go of a bdev that is being removed. Call it on every poll.
    #[inline]
    pub fn tend(&self) {
        let removed = self.channel.borrow_mut().take_if(|(_, opener)| opener.is_removed());
        removed.inspect(|(channel, _)| channel.close());
    }

    fn channel(&self) -> Result<Channel<Buffer>, IoError> {
        self.tend();
        let mut slot = self.channel.borrow_mut();
        let (channel, _) = match &mut *slot {
            Some(open) => open,
            empty => {
                let opener = Some(self.link.opener.load_full()).filter(|it| !it.is_removed());
                empty.insert(opener.and_then(|it| Some((it.channel()?, it))).ok_or(IoError::Removed)?)
            }
        };
        Ok(channel.clone())
    }

    pub async fn run(&self, work: Work, payload: &impl Payload) -> Result<(), IoError> {
        let channel = self.channel()?;
        let changed = match work {
            Work::Read(range) => return self.transfer(&channel, Transfer::Read, range, payload).await,
            Work::Flush if self.link.note_flush() => return channel.command(Command::Flush).await,
            Work::Flush => return channel.command(Command::Flush).await.and(Err(IoError::Failed)),
            Work::Write(range) => self.transfer(&channel, Transfer::Write, range, payload).await,
            Work::Discard(range) => channel.command(Command::Unmap(range)).await,
            Work::Zero(range) => channel.command(Command::WriteZeroes(range)).await,
        };
        changed.inspect(|()| self.link.note_write())
    }

    pub async fn read_ends(&self) {
        let Ok(channel) = self.channel() else { return };
        let bytes = self.link.identity.block_bytes as usize;
        for offset in [0, self.link.size_bytes().saturating_sub(bytes as u64)] {
            let _ = channel.transfer(Transfer::Read, offset, self.arena.take(bytes).await, 0..bytes).await;
        }
    }

    /// A request that is longer than a buffer goes in parts.
    async fn transfer(
        &self,
        channel: &Channel<Buffer>,
        kind: Transfer,
        range: Range<u64>,
        payload: &impl Payload,
    ) -> Result<(), IoError> {
        if range.end > self.link.size_bytes() {
            return Err(IoError::Failed);
        }
        let (mut done, bytes) = (0, (range.end - range.start) as usize);
        while done < bytes {
            let mut buffer = self.arena.take(bytes - done).await;
            let part = 0..buffer.len();
            if kind == Transfer::Write {
                payload.fetch(done, &mut buffer).ok_or(IoError::Failed)?;
            }
            let (buffer, outcome) = channel.transfer(kind, range.start + done as u64, buffer, part).await;
            outcome?;
            if kind == Transfer::Read {
                payload.deliver(done, &buffer).ok_or(IoError::Failed)?;
            }
            done += buffer.len();
        }
        Ok(())
    }
}
