//! The kinds of data that are kept apart, and how they share the zones that may be open at once.

use crate::device::geometry::{Geometry, ZONES_PER_STRIPE};
use crate::policy::MAX_TEMPERATURES;
use crate::policy::cost::MAX_LEVELS;

const MAX_STREAMS: u32 = 256;
/// Each clean class keeps one of a cache channel's staging buffers open, and some buffers must be left for
/// the appends in flight.
const MOST_CLEAN_CLASSES: usize = 6;
/// The most stripes for compaction, and for prefetch, which goes no faster than a disk.
const MOST_LASTING_LANES: usize = 16;
const MOST_PREFETCHED_LANES: usize = 6;

/// A kind of data that is kept apart from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Dirty,
    /// Dirty blocks that will stay for long: those that compaction has copied, which have outlived their
    /// neighbours, and the writes of a volume whose disk is far behind.
    Lasting,
    /// The second copies of another cache's dirty blocks. They never become clean copies, so their zones end up empty.
    Mirrored,
    /// Clean copies that `cache_min` or `pinned` keeps from eviction. Only the keeper writes them.
    Kept,
    /// Copies that no host has asked for yet.
    Prefetched,
    /// Copies of what the disk holds, with their temperature and the level of their cost.
    Clean {
        temperature: u8,
        level: u8,
    },
}

impl Class {
    pub const COUNT: usize = 5 + MAX_LEVELS * MAX_TEMPERATURES;
    pub const COLD: Self = Self::Clean { temperature: 0, level: 0 };

    #[inline]
    pub fn is_dirty(self) -> bool {
        matches!(self, Self::Dirty | Self::Lasting | Self::Mirrored)
    }

    #[inline]
    pub fn index(self) -> usize {
        match self {
            Self::Dirty => 0,
            Self::Prefetched => 1,
            Self::Mirrored => Self::COUNT - 3,
            Self::Kept => Self::COUNT - 2,
            Self::Lasting => Self::COUNT - 1,
            Self::Clean { temperature, level } => {
                2 + usize::from(level).min(MAX_LEVELS - 1) * MAX_TEMPERATURES
                    + usize::from(temperature).min(MAX_TEMPERATURES - 1)
            }
        }
    }

    /// `None` for dirty data. Prefetched data gets the highest temperature, which placements use least, so
    /// that the eviction policy keeps its statistics apart from those of cold data.
    pub fn temperature(self) -> Option<u8> {
        match self {
            Self::Dirty | Self::Lasting | Self::Mirrored => None,
            Self::Kept => Some(MAX_TEMPERATURES as u8 - 2),
            Self::Prefetched => Some(MAX_TEMPERATURES as u8 - 1),
            Self::Clean { temperature, .. } => Some(temperature),
        }
    }

    /// The class that a stream is for. Others may share it.
    #[inline]
    pub fn of_stream(stream: usize) -> Self {
        Self::from_index(stream % Self::COUNT)
    }

    pub fn from_index(index: usize) -> Self {
        match index {
            0 => Self::Dirty,
            1 => Self::Prefetched,
            _ if index == Self::COUNT - 3 => Self::Mirrored,
            _ if index == Self::COUNT - 2 => Self::Kept,
            _ if index == Self::COUNT - 1 => Self::Lasting,
            _ => Self::Clean {
                temperature: ((index - 2) % MAX_TEMPERATURES) as u8,
                level: ((index - 2) / MAX_TEMPERATURES) as u8,
            },
        }
    }
}

/// The limits on a [`Plan`]. A stream is a sequence of appends that has one open zone at a time.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    streams: usize,
    zones: usize,
    temperatures: usize,
    cores: usize,
    stripes: usize,
}

/// The classes that get a stream only while they are in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extras {
    pub prefetched: bool,
    pub lasting: bool,
    pub kept: bool,
    pub mirrored: bool,
}

impl Bounds {
    pub fn new(geometry: &Geometry, temperatures: usize, cores: usize) -> Self {
        // Three active zones are held back: the journal's zone is active too, and a full zone stays active
        // until it is sealed.
        let streams =
            geometry.active_limit.map_or(MAX_STREAMS, |limit| limit.saturating_sub(3).clamp(1, MAX_STREAMS));
        Self {
            streams: streams as usize,
            zones: geometry.zones as usize,
            temperatures,
            cores,
            stripes: geometry.stripes(),
        }
    }

    /// An upper bound on the stream numbers of every plan.
    pub fn stream_numbers(self) -> usize {
        self.streams.min(self.cores * self.stripes).max(1) * Class::COUNT
    }

    /// Assigns classes to streams. If there are too few streams, temperatures are merged first, then levels
    /// of cost, and last prefetched data shares the stream of cold data.
    pub fn plan(self, levels: usize, wanted: Extras) -> Plan {
        // An open zone is half empty on average, so a cache of few zones opens few.
        let room = self.streams.min(self.zones / 4);
        let mut extras = 0;
        let [kept, prefetched, lasting, mirrored] =
            [wanted.kept, wanted.prefetched, wanted.lasting, wanted.mirrored].map(|is_wanted| {
                let is_granted = is_wanted && room >= 3 + extras;
                extras += usize::from(is_granted);
                is_granted
            });
        let clean = (room - 1 - extras).min((self.zones / 10).clamp(MAX_TEMPERATURES, MOST_CLEAN_CLASSES));
        let levels = levels.min(clean).max(1);
        let temperatures = self.temperatures.min(clean / levels);
        let most_open = |divisor: usize| (self.streams - extras).min(self.zones / divisor);
        let clean_classes = levels * temperatures;
        let unstriped = (most_open(16) / (1 + clean_classes)).min(self.cores).max(1);
        // Hosts write faster than hard disks can be read, so dirty data gets two thirds of the stripes.
        let striped = if self.stripes > 1 { most_open(ZONES_PER_STRIPE) } else { 0 };
        let most_lanes = (self.cores * self.stripes).clamp(1, u8::MAX.into());
        let lanes = (striped / 3 / clean_classes.max(1)).max(unstriped).min(most_lanes);
        // An extra class has one stream of its own, and takes any more from that share.
        let spare = striped.saturating_sub(lanes * (clean_classes + 1));
        let further = |is_used: bool, divisor: usize, most: usize| {
            usize::from(is_used) * (spare / divisor).min(most.min(most_lanes) - 1)
        };
        let further_prefetched = further(prefetched, 8, MOST_PREFETCHED_LANES);
        let further_lasting = further(lasting, 3, MOST_LASTING_LANES);
        // A mirror takes about as many writes as the cache's own volumes.
        let for_writes = lanes + spare - further_prefetched - further_lasting;
        let further_mirrored = usize::from(mirrored) * (for_writes - 1) / 2;
        Plan {
            lanes: lanes as u8,
            dirty_lanes: (for_writes - further_mirrored).min(most_lanes) as u8,
            mirrored_lanes: (usize::from(mirrored) + further_mirrored).min(most_lanes) as u8,
            prefetched_lanes: (usize::from(prefetched) + further_prefetched) as u8,
            lasting_lanes: (usize::from(lasting) + further_lasting) as u8,
            kept_lanes: kept.into(),
            levels: levels as u8,
            temperatures: temperatures as u8,
        }
    }
}

/// Which classes have a stream of their own, and how many sets of those streams (lanes) the cache channels
/// are spread over. It fits one atomic word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, zerocopy::FromBytes, zerocopy::IntoBytes)]
#[repr(C)]
pub(crate) struct Plan {
    lanes: u8,
    /// The hosts' writes may have more lanes than the other classes.
    dirty_lanes: u8,
    /// 0 if the class shares the streams of another.
    prefetched_lanes: u8,
    lasting_lanes: u8,
    kept_lanes: u8,
    mirrored_lanes: u8,
    levels: u8,
    /// The temperatures of each level; 0 if clean data shares the stream of dirty data.
    temperatures: u8,
}

impl Plan {
    pub fn to_bits(self) -> u64 {
        zerocopy::transmute!(self)
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        zerocopy::transmute!(bits)
    }

    /// The class of a fill.
    #[inline]
    pub fn clean(self, temperature: u8, level: u8) -> Class {
        let hottest = self.temperatures.saturating_sub(1);
        Class::Clean { temperature: temperature.min(hottest), level: level.min(self.levels - 1) }
    }

    pub fn lanes(self, class: Class) -> usize {
        match class {
            Class::Prefetched if self.prefetched_lanes > 0 => self.prefetched_lanes,
            Class::Lasting if self.lasting_lanes > 0 => self.lasting_lanes,
            Class::Kept if self.kept_lanes > 0 => self.kept_lanes,
            Class::Mirrored if self.mirrored_lanes > 0 => self.mirrored_lanes,
            Class::Dirty | Class::Lasting | Class::Mirrored => self.dirty_lanes,
            Class::Prefetched | Class::Kept | Class::Clean { .. } => self.lanes,
        }
        .into()
    }

    /// The number of a class's stream in a lane. Lane numbers wrap around.
    pub fn stream(self, lane: usize, class: Class) -> usize {
        let class = match class {
            Class::Prefetched if self.prefetched_lanes > 0 => class,
            Class::Lasting if self.lasting_lanes > 0 => class,
            Class::Kept if self.kept_lanes > 0 => class,
            Class::Mirrored if self.mirrored_lanes > 0 => class,
            _ if self.temperatures == 0 => Class::Dirty,
            Class::Dirty | Class::Lasting | Class::Mirrored => Class::Dirty,
            Class::Prefetched | Class::Kept => Class::COLD,
            Class::Clean { temperature, level } => self.clean(temperature, level),
        };
        lane % self.lanes(class) * Class::COUNT + class.index()
    }

    pub fn uses(self, stream: usize) -> bool {
        self.stream(stream / Class::COUNT, Class::of_stream(stream)) == stream
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_plan_stays_within_the_active_limit() {
        for (zones, limit) in [16, 32, 64, 904, 2133, 40_704]
            .into_iter()
            .flat_map(|zones| (3..20).chain([64, 384]).map(move |n| (zones, n)))
        {
            let geometry =
                Geometry { active_limit: Some(limit), ..Geometry::for_test(zones, 1 << 20, 1 << 20) };
            let bounds = Bounds::new(&geometry, 3, 16);
            let extras = std::array::from_fn::<_, 16, _>(|bits| Extras {
                prefetched: bits & 1 != 0,
                lasting: bits & 2 != 0,
                kept: bits & 4 != 0,
                mirrored: bits & 8 != 0,
            });
            for plan in (1..=MAX_LEVELS).flat_map(|levels| extras.map(|extras| bounds.plan(levels, extras))) {
                let used = (0..bounds.stream_numbers()).filter(|&stream| plan.uses(stream)).count();
                assert!(used as u32 <= (limit - 3).max(1) && used <= zones / 4, "{plan:?} for {limit}");
                for (core, class) in (0..20).flat_map(|core| (0..Class::COUNT).map(move |at| (core, at))) {
                    let stream = plan.stream(core, Class::from_index(class));
                    assert!(stream < bounds.stream_numbers() && plan.uses(stream));
                }
            }
        }
    }

    #[test]
    fn dirty_data_gets_most_stripes_of_a_drive_with_small_zones() {
        let lanes = |zones: usize, limit: u32, cores: usize| {
            let geometry =
                Geometry { active_limit: Some(limit), ..Geometry::for_test(zones, 96 << 20, 96 << 20) };
            let plan = Bounds::new(&geometry, 3, cores).plan(1, Extras::default());
            [Class::Dirty, Class::COLD].map(|class| plan.lanes(class))
        };
        assert_eq!([lanes(2133, 384, 1), lanes(40_704, 384, 1)], [[52, 8], [64, 28]]);
        assert_eq!(
            [lanes(40_704, 64, 1), lanes(40_704, 384, 16), lanes(40_704, 14, 1)],
            [[43, 6], [172, 28], [1, 1]]
        );
    }

    #[test]
    fn compaction_and_prefetch_get_stripes_from_the_share_of_dirty_data() {
        let lanes = |zones: usize, limit: u32, cores: usize| {
            let geometry =
                Geometry { active_limit: Some(limit), ..Geometry::for_test(zones, 96 << 20, 96 << 20) };
            let plan = Bounds::new(&geometry, 3, cores)
                .plan(1, Extras { prefetched: true, lasting: true, ..Extras::default() });
            [Class::Dirty, Class::Lasting, Class::Prefetched].map(|class| plan.lanes(class))
        };
        assert_eq!(
            [lanes(2133, 384, 1), lanes(40_704, 384, 1), lanes(40_704, 14, 16)],
            [[33, 15, 6], [64, 16, 6], [2, 1, 1]]
        );
    }

    #[test]
    fn levels_outlast_temperatures() {
        let geometry = Geometry { active_limit: Some(6), ..Geometry::for_test(64, 1 << 20, 1 << 20) };
        let plan = Bounds::new(&geometry, 3, 1).plan(2, Extras::default());
        assert_eq!((plan.levels, plan.temperatures), (2, 1));
    }
}
