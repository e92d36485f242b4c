//! Reads a disk that seeks: from the guesses in the read buffer, and otherwise in one go, together with the blocks
//! around the request that are likely to be wanted next.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::VolumeChannel;
use super::blocks::Blocks;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, block_bytes};
use crate::basics::bits::BlockMask;
use crate::basics::task::NEVER;
use crate::device::platform::Platform;
use crate::policy::reach::{Sighting, Time};
use crate::tables::claims::BlockSet;
use crate::tables::parking::Until;
use crate::tables::read_buffer::{Guess, Loan, ReadBuffer};

impl<P: Platform> VolumeChannel<P> {
    /// Does the work of [`Self::read_disk`], and returns the blocks that are left for a plain read.
    pub(super) async fn read_around(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: BlockMask,
        edges: BlockMask,
    ) -> BlockMask {
        let (piece, slot) = (blocks.piece, &self.cache().read_buffer);
        let Some(missed) = piece
            .span_of(wanted)
            .filter(|_| self.time().lifetime > 0 && (wanted - piece.cacheable).is_empty())
        else {
            return wanted;
        };
        let sighting = self.volume().reach.note_miss(missed, self.time());
        let Some(buffer) = slot.current.load_full() else {
            return self.read_window(None, blocks, wanted, edges, sighting).await;
        };
        let (absent, mut loading) = self.copy_guesses(&buffer, blocks, wanted, edges);
        blocks.had_guesses = loading.is_empty() && absent != wanted;
        let mut left = self.read_window(Some(&buffer), blocks, absent, edges, sighting).await;
        while !loading.is_empty() {
            let pulse = self.cache().status.pulse();
            let dropped;
            (dropped, loading) = self.copy_guesses(&buffer, blocks, loading, edges);
            left |= dropped;
            if !loading.is_empty() {
                self.io.channel.parking.park(Until::Announced(pulse), NEVER).await;
            }
        }
        left
    }

    fn time(&self) -> Time {
        let slot = &self.cache().read_buffer;
        Time { now: slot.clock.load(Relaxed), lifetime: slot.pages.load(Relaxed) as u32 }
    }

    /// Reads the blocks that are `left` together with their surroundings. Returns them if a plain read is to do that.
    async fn read_window(
        &self,
        buffer: Option<&ReadBuffer>,
        blocks: &mut Blocks<'_, P>,
        left: BlockMask,
        edges: BlockMask,
        sighting: Sighting,
    ) -> BlockMask {
        let (piece, slot, reach) = (blocks.piece, &self.cache().read_buffer, &self.volume().reach);
        let Some(needed) = piece.span_of(left) else { return left };
        let [ahead, behind] = reach.note_read(needed.clone(), sighting, self.time());
        let is_one_read = left.runs().count() == 1 && ((left & edges).is_empty() || left.count() == 1);
        if ahead + behind == 0 && is_one_read {
            return left;
        }
        let Some(buffer) = buffer else {
            self.ask_for_memory();
            return left;
        };
        let Some((window, mut loan)) = self.plan_window(buffer, &needed, [ahead, behind]) else {
            return left;
        };
        // The next request may want the rest of the last block.
        let is_own = |block: u64| {
            let at = block.wrapping_sub(piece.first.block()) as usize;
            at < piece.blocks && !(ahead > 0 && piece.ends_within(at))
        };
        let key = |block: u64| Key::new(self.volume().id, block);
        let (loader, now, lent_blocks) =
            (loan.number, self.time().now, buffer.arenas.rounded(window.clone().count()));
        self.volume().tables.has_guesses.set(true);
        self.volume().lent_blocks.fetch_add(lent_blocks, Relaxed);
        let guesses = window.clone().filter(|&block| !is_own(block) && self.is_worth_a_guess(buffer, block));
        let guessed = guesses.filter(|&block| buffer.reserve(key(block), loader, now)).count();
        slot.clock.fetch_add(guessed as u32, Relaxed);

        let busy = self.io.queue_read().await;
        let bytes = window.clone().count() * BLOCK_BYTES;
        let data = loan.read(&*self.io.disk.device, window.start * BLOCK_BYTES_U64, bytes).await;
        drop(busy);
        let data_of = |block: u64| data.map(|data| &data[block_bytes((block - window.start) as usize, 1)]);
        window.clone().for_each(|block| buffer.settle(key(block), loader, data_of(block)));
        self.volume().lent_blocks.fetch_sub(lent_blocks, Relaxed);
        self.cache().status.announce();
        if data.is_none() {
            // The plain read tells whether the request's own blocks are at fault, and counts the error if they are.
            reach.note_failure(&window);
            return left;
        }
        self.counters().backing_read_bytes.add(bytes as u64);
        self.counters().read_around_blocks.add(guessed as u64);
        blocks.disk_blocks += window.end - window.start;
        for (at, block) in
            left.positions().filter_map(|at| Some((at, data_of(piece.first.plus(at).block())?)))
        {
            blocks.put_from_disk(at, edges, block);
        }
        BlockMask::NONE
    }

    /// Copies those of `wanted` that have been guessed. Returns those that are absent, and those that are on their way.
    fn copy_guesses(
        &self,
        buffer: &ReadBuffer,
        blocks: &mut Blocks<'_, P>,
        wanted: BlockMask,
        edges: BlockMask,
    ) -> (BlockMask, BlockMask) {
        let (piece, mut absent, mut loading) = (blocks.piece, BlockMask::NONE, BlockMask::NONE);
        for at in wanted.positions() {
            let copy = |block: &[u8]| blocks.put_from_disk(at, edges, block);
            match buffer.read(piece.first.plus(at), !piece.ends_within(at), copy) {
                Guess::Absent => absent |= BlockMask::one(at),
                Guess::Loading => loading |= BlockMask::one(at),
                Guess::Copied { is_first } => {
                    self.counters().read_around_used_blocks.add(is_first.into());
                }
            }
        }
        (absent, loading)
    }

    fn is_worth_a_guess(&self, buffer: &ReadBuffer, block: u64) -> bool {
        let key = Key::new(self.volume().id, block);
        self.cache().index.get(key).is_none() && !buffer.has(key)
    }

    /// The blocks to read for those that are `needed`, and memory for them. It reaches less far if memory is short.
    fn plan_window<'a>(
        &self,
        buffer: &'a ReadBuffer,
        needed: &Range<u64>,
        [mut ahead, mut behind]: [u64; 2],
    ) -> Option<(Range<u64>, Loan<'a>)> {
        let (volume, arenas) = (self.volume(), &buffer.arenas);
        // A block that is claimed is being read or written just now.
        let is_wanted = |&block: &u64| {
            self.is_worth_a_guess(buffer, block) && volume.tables.claims.are_free(BlockSet::one(block))
        };
        loop {
            let end = (needed.end + ahead).min(volume.size_bytes() / BLOCK_BYTES_U64);
            let window =
                (needed.start.saturating_sub(behind)..needed.start).find(is_wanted).unwrap_or(needed.start)
                    ..(needed.end..end).rfind(is_wanted).map_or(needed.end, |last| last + 1);
            // One volume may hold only half of the memory, so that a hung disk leaves some for the others.
            let blocks = arenas.rounded(window.clone().count());
            if volume.lent_blocks.load(Relaxed) + blocks <= arenas.most_blocks() / 2
                && !volume.reach.has_failed_near(&window)
            {
                match arenas.lend(blocks) {
                    Some(loan) => return Some((window, loan)),
                    None if arenas.can_grow() => self.ask_for_memory(),
                    None => {}
                }
            }
            if ahead + behind == 0 {
                return None;
            }
            (ahead, behind) = (ahead / 2, behind / 2);
        }
    }

    fn ask_for_memory(&self) {
        self.cache().read_buffer.has_run_dry.set(true);
        self.cache().status.attention.set(true);
    }
}
