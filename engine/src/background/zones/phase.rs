//! The life of a zone. [`Phase::leads_to`] lists every step that a zone may take.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// It has not been given a phase since the load.
    #[default]
    Unsorted,
    /// It holds nothing, but may need a reset.
    Free,
    /// It was free, and its next generation is being committed to the journal.
    Arming,
    /// It was sealed, and its next generation is being committed to the journal. It serves hits until then.
    Evicting,
    /// It holds no live data, and is being reset.
    Resetting,
    /// It is empty, and waits for room under the drive's active limit.
    Prepared,
    /// It is empty, and kept for the journal.
    Spare,
    /// It is on offer to the cache channels, or one of them has opened it.
    Offered,
    /// It takes no more records, and is getting its summary.
    Sealing,
    Sealed,
    /// It is sealed, and a finish that failed is being tried again.
    Finishing,
    Journal,
    /// It holds an old journal, which must be wiped.
    Discarded,
    /// It failed, and is tried again later.
    Retired,
}

impl Phase {
    pub fn leads_to(self, next: Self) -> bool {
        use Phase::*;
        match self {
            Unsorted => matches!(next, Free | Sealed | Journal | Discarded | Retired),
            Free => matches!(next, Arming | Resetting),
            Arming => matches!(next, Resetting | Free),
            Evicting => matches!(next, Resetting | Sealed),
            Resetting => matches!(next, Prepared | Spare | Free | Journal | Retired),
            Prepared => matches!(next, Offered | Spare | Resetting | Free),
            Offered => matches!(next, Sealing | Resetting | Free),
            Sealing | Finishing => next == Sealed,
            Sealed => matches!(next, Evicting | Finishing | Resetting),
            Journal => matches!(next, Discarded | Retired),
            Spare | Discarded | Retired => next == Resetting,
        }
    }

    /// Whether the zone's hits count, and it may be ranked for eviction now or later.
    pub fn is_in_service(self) -> bool {
        matches!(self, Self::Offered | Self::Sealing | Self::Sealed)
    }
}
