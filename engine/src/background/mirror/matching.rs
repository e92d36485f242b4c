//! Makes a mirror's dirty blocks equal to the home's, while requests go on.
//!
//! It goes through the dirty entries of both indexes, which have each copy's checksum. So it reads and writes only the
//! blocks that differ, unless it is to look for damage too.

use crate::background::context::{BUCKETS_AT_ONCE, Context};
use crate::background::copies::{self, ClaimedCopy};
use crate::background::roster::Attached;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, MAX_DISK_BYTES, block_bytes};
use crate::basics::memory::Buffer;
use crate::basics::task::yield_now;
use crate::device::platform::Platform;
use crate::staging::{Grouping, VolumeIo};
use crate::tables::claims::{Claim, WideClaim};

/// The blocks that are claimed and copied at once.
const BATCH_BLOCKS: usize = 63;
/// How long blocks that requests have claimed are waited for. Their disk may hang.
const MOST_BUSY_NS: u64 = 200_000_000;
const BUSY_PAUSE_NS: u64 = 1_000_000;

/// How closely two copies are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::background) enum Depth {
    Checksums,
    /// Both are read, and one that is damaged is restored from the other.
    Data,
}

pub(in crate::background) struct Matcher<'a, P: Platform> {
    context: &'a Context<P>,
    attached: &'a Attached<P>,
    home: &'a VolumeIo<P>,
    twin: &'a VolumeIo<P>,
    depth: Depth,
    buffer: Buffer,
}

/// The copies of some blocks, each claimed in both caches.
#[derive(Default)]
struct Batch<'a> {
    ours: Vec<ClaimedCopy<'a>>,
    /// The mirror's copies that have the same checksums, and its claims for the other blocks.
    equal: Vec<ClaimedCopy<'a>>,
    unequal: Vec<Claim<'a>>,
}

impl<'a, P: Platform> Matcher<'a, P> {
    /// `None` if the volume has no mirror in use, or memory is short.
    pub fn new(context: &'a Context<P>, attached: &'a Attached<P>, depth: Depth) -> Option<Self> {
        let (home, twin) = attached.pair_io.get().zip(attached.twin())?;
        let buffer = context.platform.allocate(BATCH_BLOCKS * BLOCK_BYTES)?;
        Some(Self { context, attached, home, twin, depth, buffer })
    }

    /// Goes through the blocks once. Returns whether it left none that it found unequal.
    pub async fn pass(&mut self, gives_up: impl Fn() -> bool) -> bool {
        let mut is_whole = true;
        for (half, takes_all) in [(self.home, self.depth == Depth::Data), (self.twin, false)] {
            let (index, mut blocks) = (&half.cache().index, Vec::new());
            for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
                if half.volume().dirty_blocks() == 0 && blocks.is_empty() {
                    break;
                }
                let keys =
                    index.scan_dirty(start..start + BUCKETS_AT_ONCE).map(|entry| index.key_of(entry.slot));
                let own = keys.filter(|key| key.volume() == half.volume().id).map(|key| key.block());
                blocks.extend(own.filter(|&block| takes_all || self.differs(block)));
                let is_last = start + BUCKETS_AT_ONCE >= index.buckets();
                while blocks.len() >= if is_last { 1 } else { BATCH_BLOCKS } {
                    if gives_up() || self.must_stop() {
                        return false;
                    }
                    is_whole &=
                        self.settle(blocks.split_off(blocks.len().saturating_sub(BATCH_BLOCKS))).await;
                }
                yield_now().await;
            }
        }
        is_whole
    }

    fn must_stop(&self) -> bool {
        self.attached.is_leaving() || self.home.twin().is_none() || self.home.volume().has_left_flash()
    }

    fn differs(&self, block: u64) -> bool {
        let info = |half: &VolumeIo<P>| half.cache().dirty_copy(half.key_of(block)).map(|(_, info)| info);
        info(self.home) != info(self.twin)
    }

    /// Whether both have the same number of dirty blocks. A pass can overlook an entry that moves in its index.
    pub async fn counts_agree(&self) -> bool {
        let end_ns = self.context.now_ns() + MOST_BUSY_NS;
        let Some(_ours) = self.claim_all(self.home, end_ns).await else { return false };
        let Some(_theirs) = self.claim_all(self.twin, end_ns).await else { return false };
        self.home.volume().dirty_blocks() == self.twin.volume().dirty_blocks()
    }

    async fn claim_all(&self, half: &'a VolumeIo<P>, end_ns: u64) -> Option<WideClaim<'a>> {
        let mut claim = half.volume().tables.claims.try_wide(0..MAX_DISK_BYTES / BLOCK_BYTES_U64)?;
        while !claim.is_exclusive() {
            self.pause(end_ns).await?;
        }
        Some(claim)
    }

    /// `None` once it is too late.
    async fn pause(&self, end_ns: u64) -> Option<()> {
        (self.context.now_ns() < end_ns).then_some(())?;
        self.context.wait_for(self.context.now_ns() + BUSY_PAUSE_NS, || false).await;
        Some(())
    }

    /// Returns whether all of the blocks are now equal.
    async fn settle(&mut self, mut blocks: Vec<u64>) -> bool {
        let lacks = |&&block: &&u64| self.twin.cache().dirty_copy(self.twin.key_of(block)).is_none();
        let new_blocks = blocks.iter().filter(lacks).count();
        if new_blocks > 0 && !self.twin.admit_here(new_blocks).await {
            return false;
        }
        let (end_ns, mut is_whole) = (self.context.now_ns() + MOST_BUSY_NS, true);
        loop {
            let mut batch = Batch::default();
            blocks.retain(|&block| self.claim(block, &mut batch).is_none());
            is_whole &= self.copy(batch).await;
            if blocks.is_empty() || self.pause(end_ns).await.is_none() {
                return is_whole && blocks.is_empty();
            }
        }
    }

    /// Adds a block to the batch, or drops the mirror's copy if the home has none. `None` if the block is busy.
    fn claim(&self, block: u64, batch: &mut Batch<'a>) -> Option<()> {
        let (key, twin_key) = (self.home.key_of(block), self.twin.key_of(block));
        let (claim, twin_claim) = (self.home.cache().try_claim(key)?, self.twin.cache().try_claim(twin_key)?);
        let Some((place, info)) = self.home.cache().dirty_copy(key) else {
            self.twin.drop_mirrored(&twin_claim, block);
            return Some(());
        };
        match self.twin.cache().dirty_copy(twin_key).filter(|&(_, theirs)| theirs == info) {
            Some(_) if self.depth == Depth::Checksums => return Some(()),
            Some((place, info)) => {
                batch.equal.push(ClaimedCopy {
                    key: twin_key,
                    place,
                    info,
                    claim: twin_claim,
                    is_sound: true,
                });
            }
            None => batch.unequal.push(twin_claim),
        }
        batch.ours.push(ClaimedCopy { key, place, info, claim, is_sound: true });
        Some(())
    }

    /// Returns whether both flashes now have each block of the batch.
    async fn copy(&mut self, Batch { mut ours, mut equal, unequal }: Batch<'a>) -> bool {
        let (home, twin, buffer) = (self.home, self.twin, &mut self.buffer);
        let counters = &self.attached.disk.counters;
        let damaged = copies::read_from(twin.cache(), twin.channel.flash(), &mut equal, buffer, 1).await
            + copies::read(self.context, &mut ours, buffer, 1).await;
        counters.checksum_errors.add(damaged);
        let is_there = |block: u64| equal.iter().any(|copy| copy.key.block() == block && copy.is_sound);
        let lacking: Vec<_> =
            (0..ours.len()).filter(|&at| ours[at].is_sound && !is_there(ours[at].key.block())).collect();
        let claims: Vec<&Claim> = equal.iter().map(|copy| &copy.claim).chain(&unequal).collect();
        let store = |at: usize, block: &mut [u8]| {
            block.copy_from_slice(buffer.get(block_bytes(lacking[at], 1)));
            ours[lacking[at]].info
        };
        let keys = lacking.iter().map(|&at| twin.key_of(ours[at].key.block()));
        let mut left = 0;
        if lacking.is_empty() || twin.append_here(&claims[..], keys, store, Grouping::Alone).await {
            let is_restored = |copy: &&ClaimedCopy| {
                !copy.is_sound && lacking.iter().any(|&at| ours[at].key.block() == copy.key.block())
            };
            counters.repaired_blocks.add(equal.iter().filter(is_restored).count() as u64);
        } else {
            left += lacking.len();
        }
        drop((equal, unequal));
        for copy in ours.iter().filter(|copy| !copy.is_sound) {
            home.restore(&copy.claim, copy.key).await;
            left +=
                usize::from(home.cache().dirty_copy(copy.key).is_none_or(|(place, _)| place == copy.place));
        }
        if self.depth == Depth::Data {
            counters.verified_dirty_blocks.add(ours.len() as u64);
            counters.verify_unrepaired_blocks.add(left as u64);
        }
        left == 0
    }
}
