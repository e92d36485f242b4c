//! Caches of several sizes that hold no data, and share one table.
//!
//! Each evicts by S3-FIFO (Yang and others, SOSP 2023), which is cheap, and whose hit ratio follows zcache's much more
//! closely than that of an LRU does. A new block enters a small queue, and moves to the main one if it is used again
//! there. Otherwise it leaves a ghost, which lets it into the main queue if it returns soon.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::Touch;

/// The sizes, as multiples of the present one.
pub(super) const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
const SMALL_DIVISOR: usize = 10;

/// What one miniature has of a block.
#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Absent,
    Ghost,
    /// A write has dropped it, but its place is not reused yet.
    Dead,
    Cached(Uses),
}

/// How often a block was used of late. It is no number, so that a [`State`] takes one byte.
#[derive(Clone, Copy, PartialEq)]
enum Uses {
    Never,
    Once,
    Often,
}

type Table = HashMap<u32, [State; SCALES.len()]>;

#[derive(Default)]
struct Miniature {
    number: usize,
    blocks: usize,
    small: VecDeque<u32>,
    main: VecDeque<u32>,
    ghosts: VecDeque<u32>,
}

impl Miniature {
    /// Gives a block the state that `change` makes of its present one, and returns that.
    fn update(&self, table: &mut Table, block: u32, change: impl FnOnce(State) -> State) -> State {
        let Some(states) = table.get_mut(&block) else { return State::Absent };
        let state = change(states[self.number]);
        states[self.number] = state;
        if *states == [State::Absent; SCALES.len()] {
            table.remove(&block);
        }
        state
    }

    fn make_room(&mut self, table: &mut Table) {
        while self.small.len() + self.main.len() > self.blocks {
            let is_small = self.small.len() > self.blocks / SMALL_DIVISOR;
            let Some(block) = if is_small { &mut self.small } else { &mut self.main }.pop_front() else {
                return;
            };
            let after = self.update(table, block, |state| match state {
                State::Cached(Uses::Often) if is_small => State::Cached(Uses::Never),
                _ if is_small => State::Ghost,
                State::Cached(Uses::Often) => State::Cached(Uses::Once),
                State::Cached(Uses::Once) => State::Cached(Uses::Never),
                _ => State::Absent,
            });
            match after {
                State::Cached(_) => self.main.push_back(block),
                State::Ghost => self.ghosts.push_back(block),
                _ => {}
            }
        }
        while let Some(block) = (self.ghosts.len() >= self.blocks).then(|| self.ghosts.pop_front()).flatten()
        {
            self.update(table, block, |state| if state == State::Ghost { State::Absent } else { state });
        }
    }
}

pub(super) struct Miniatures {
    table: Table,
    all: [Miniature; SCALES.len()],
}

impl Miniatures {
    /// `blocks` is the size of the one of scale 1.
    pub fn new(blocks: u64) -> Self {
        let miniature = |number: usize| {
            let blocks = (blocks as f64 * SCALES[number]) as usize;
            let [small, main, ghosts] = [(); 3].map(|()| VecDeque::with_capacity(blocks + 1));
            Miniature { number, blocks, small, main, ghosts }
        };
        Self { table: Table::default(), all: std::array::from_fn(miniature) }
    }

    /// A table that has had many removals may have room for four times its entries.
    pub fn most_memory_bytes(blocks: u64) -> u64 {
        let all_blocks = (blocks as f64 * SCALES.iter().sum::<f64>()) as usize + SCALES.len();
        (Self::table_bytes(4 * 2 * all_blocks) + 3 * all_blocks * size_of::<u32>()) as u64
    }

    fn table_bytes(entries: usize) -> usize {
        entries * (size_of::<(u32, [State; SCALES.len()])>() + 1)
    }

    #[cfg(test)]
    pub fn memory_bytes(&self) -> u64 {
        let queues =
            self.all.iter().map(|it| it.small.capacity() + it.main.capacity() + it.ghosts.capacity());
        (Self::table_bytes(self.table.capacity() * 8 / 7) + queues.sum::<usize>() * size_of::<u32>()) as u64
    }

    /// Returns which of the miniatures had the block.
    pub fn touch(&mut self, block: u32, touch: Touch) -> [bool; SCALES.len()] {
        let caches = matches!(touch, Touch::Read | Touch::Write);
        let states =
            if caches { Some(self.table.entry(block).or_default()) } else { self.table.get_mut(&block) };
        let Some(states) = states else { return Default::default() };
        let hits = states.map(|state| matches!(state, State::Cached(_)));
        for (state, miniature) in states.iter_mut().zip(&mut self.all) {
            *state = match *state {
                State::Cached(_) if touch == Touch::WritePast => State::Dead,
                State::Cached(Uses::Never) => State::Cached(Uses::Once),
                State::Cached(_) => State::Cached(Uses::Often),
                state if !caches => state,
                State::Dead => State::Cached(Uses::Never),
                state => {
                    if state == State::Ghost { &mut miniature.main } else { &mut miniature.small }
                        .push_back(block);
                    State::Cached(Uses::Never)
                }
            };
        }
        if hits.contains(&false) {
            self.all.iter_mut().for_each(|miniature| miniature.make_room(&mut self.table));
        }
        hits
    }
}
