//! The recent share that one running count has of another.

#[derive(Clone, Copy, Default)]
pub(crate) struct RecentShare {
    pub share: f64,
    /// Both counts, when they were last seen.
    counts: [u64; 2],
}

impl RecentShare {
    /// Takes in both counts. The share is averaged over about the last `window` of the whole.
    pub fn after(self, part: u64, whole: u64, window: f64) -> Self {
        let (new_part, new_whole) = ((part - self.counts[0]) as f64, (whole - self.counts[1]) as f64);
        let change = (new_part / new_whole.max(1.0)).min(1.0) - self.share;
        Self { share: self.share + (new_whole / window).min(1.0) * change, counts: [part, whole] }
    }
}
