//! A frame of the journal: one block of entries, called facts. A fact replaces any earlier one of its kind
//! about the same line, zone or volume.

use uuid::Uuid;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::line::{LINE_WORDS, Line, Runs};
use super::{BODY_BYTES, Body, Magic, Salt};
use crate::basics::address::{VolumeId, ZoneId};
use crate::device::pairing::{PairRole, Pairing};

pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_IDENTITY_BYTES: usize = 1024;
/// The room for facts in a frame.
pub(crate) const FACT_BYTES: usize = BODY_BYTES - 18;
/// The length of a [`Fact::Line`].
pub(crate) const LINE_FACT_BYTES: usize = 1 + size_of::<LineFields>();
const NO_SUMMARY: u32 = u32::MAX;
/// The most superblock sectors that are watched on one disk, and the fingerprints recorded for each.
pub(crate) const MAX_SECTORS: usize = 96;
pub(crate) const FINGERPRINTS: usize = 8;
const _: () = assert!(3 + MAX_SECTORS * size_of::<SectorFields>() <= FACT_BYTES);

/// What recovery must assume that a zone holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Content {
    /// No records.
    #[default]
    Nothing,
    /// The zone may hold records that were appended after the journal's last commit.
    Growing,
    /// Only blocks that have a state in the journal are valid.
    Sealed { written_blocks: u32, summary_offset: Option<u32> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ZoneRecord {
    pub generation: u32,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VolumeRecord {
    pub name: String,
    pub uuid: Uuid,
    /// The name of the volume's stale note. If the platform has a note of this name set, all of the volume's
    /// cached blocks are invalid. The name changes whenever the flash is up to date again, so an old note
    /// that was never cleared has no effect.
    pub note: Uuid,
    pub identity: String,
    pub size_bytes: u64,
    /// The disk's change stamp at a clean stop.
    pub stamp: Option<u64>,
}

/// A disk sector that may hold a file system's superblock, with the fingerprints of the contents that zcache
/// may have left there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SectorRecord {
    pub offset: u64,
    pub fingerprints: [u32; FINGERPRINTS],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fact {
    Line(Line),
    Zone(ZoneId, ZoneRecord),
    Volume(VolumeId, VolumeRecord),
    VolumeGone(VolumeId),
    /// Clean copies in records up to this sequence number mirror data that the disk has flushed.
    FlushedSequence(VolumeId, u64),
    /// The facts so far describe the whole cache.
    CheckpointEnd,
    /// All the watched sectors of a volume's disk. Since version 2.
    Superblocks(VolumeId, Vec<SectorRecord>),
    /// The facts from here to the next `CheckpointEnd` describe the whole cache. Since version 2.
    CheckpointStart,
    /// A shorter form of `Line`. Since version 2.
    Runs(Runs),
    /// Since version 3.
    Pairing(VolumeId, Pairing),
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PairingFields {
    id: u8,
    role: u8,
    partner: U64,
    epoch: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SectorFields {
    offset: U64,
    fingerprints: [U32; FINGERPRINTS],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LineFields {
    number: U32,
    words: [U64; LINE_WORDS],
}

/// The runs follow.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RunsFields {
    number: U32,
    generation: U16,
    count: u8,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ZoneFields {
    zone: U32,
    generation: U32,
    content: u8,
    written_blocks: U32,
    summary_offset: U32,
}

/// The name and the identity follow, in UTF-8.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct VolumeFields {
    id: u8,
    uuid: [u8; 16],
    note: [u8; 16],
    size_bytes: U64,
    has_stamp: u8,
    stamp: U64,
    name_bytes: U16,
    identity_bytes: U16,
}

impl Fact {
    /// Adds the fact's bytes to `out`: a tag, then its fields.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |tag: u8, parts: &[&[u8]]| {
            out.push(tag);
            parts.iter().for_each(|part| out.extend_from_slice(part));
        };
        match self {
            Self::Line(line) => {
                put(
                    1,
                    &[LineFields { number: line.number.into(), words: line.words.map(U64::new) }.as_bytes()],
                );
            }
            Self::Zone(zone, record) => {
                let (content, written_blocks, summary_offset) = match record.content {
                    Content::Nothing => (0, 0, None),
                    Content::Growing => (1, 0, None),
                    Content::Sealed { written_blocks, summary_offset } => (2, written_blocks, summary_offset),
                };
                let fields = ZoneFields {
                    zone: zone.0.into(),
                    generation: record.generation.into(),
                    content,
                    written_blocks: written_blocks.into(),
                    summary_offset: summary_offset.unwrap_or(NO_SUMMARY).into(),
                };
                put(2, &[fields.as_bytes()]);
            }
            Self::Volume(id, record) => {
                let fields = VolumeFields {
                    id: id.0,
                    uuid: record.uuid.into_bytes(),
                    note: record.note.into_bytes(),
                    size_bytes: record.size_bytes.into(),
                    has_stamp: record.stamp.is_some().into(),
                    stamp: record.stamp.unwrap_or(0).into(),
                    name_bytes: (record.name.len() as u16).into(),
                    identity_bytes: (record.identity.len() as u16).into(),
                };
                put(3, &[fields.as_bytes(), record.name.as_bytes(), record.identity.as_bytes()]);
            }
            Self::VolumeGone(id) => put(4, &[&[id.0]]),
            Self::FlushedSequence(id, sequence) => put(5, &[&[id.0], &sequence.to_le_bytes()]),
            Self::CheckpointEnd => put(6, &[]),
            Self::CheckpointStart => put(8, &[]),
            &Self::Runs(Runs { number, generation, ref runs }) => {
                let fields = RunsFields {
                    number: number.into(),
                    generation: generation.into(),
                    count: runs.len() as u8,
                };
                put(9, &[fields.as_bytes(), runs]);
            }
            &Self::Pairing(VolumeId(id), Pairing { partner, role, epoch }) => {
                let fields =
                    PairingFields { id, role: role as u8, partner: partner.into(), epoch: epoch.into() };
                put(10, &[fields.as_bytes()]);
            }
            Self::Superblocks(id, sectors) => {
                let fields = |sector: &SectorRecord| SectorFields {
                    offset: sector.offset.into(),
                    fingerprints: sector.fingerprints.map(U32::new),
                };
                put(
                    7,
                    &[
                        &[id.0, sectors.len() as u8],
                        sectors.iter().map(fields).collect::<Vec<_>>().as_bytes(),
                    ],
                );
            }
        }
    }

    /// Takes one fact off the front of `bytes`.
    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        fn take<T: FromBytes>(bytes: &mut &[u8]) -> Option<T> {
            T::read_from_bytes(bytes.split_off(..size_of::<T>())?).ok()
        }
        fn text(bytes: &mut &[u8], length: U16, most: usize) -> Option<String> {
            let text = bytes.split_off(..usize::from(length.get())).filter(|text| text.len() <= most)?;
            String::from_utf8(text.to_vec()).ok()
        }
        Some(match take::<u8>(bytes)? {
            1 => {
                let fields: LineFields = take(bytes)?;
                Self::Line(Line { number: fields.number.get(), words: fields.words.map(U64::get) })
            }
            2 => {
                let fields: ZoneFields = take(bytes)?;
                let summary_offset = Some(fields.summary_offset.get()).filter(|&offset| offset != NO_SUMMARY);
                let sealed = Content::Sealed { written_blocks: fields.written_blocks.get(), summary_offset };
                let content =
                    *[Content::Nothing, Content::Growing, sealed].get(usize::from(fields.content))?;
                Self::Zone(
                    ZoneId(fields.zone.get()),
                    ZoneRecord { generation: fields.generation.get(), content },
                )
            }
            3 => {
                let fields: VolumeFields = take(bytes)?;
                let record = VolumeRecord {
                    name: text(bytes, fields.name_bytes, MAX_NAME_BYTES)?,
                    identity: text(bytes, fields.identity_bytes, MAX_IDENTITY_BYTES)?,
                    uuid: Uuid::from_bytes(fields.uuid),
                    note: Uuid::from_bytes(fields.note),
                    size_bytes: fields.size_bytes.get(),
                    stamp: (fields.has_stamp != 0).then(|| fields.stamp.get()),
                };
                Self::Volume(VolumeId(fields.id), record)
            }
            4 => Self::VolumeGone(VolumeId(take(bytes)?)),
            5 => Self::FlushedSequence(VolumeId(take(bytes)?), take::<U64>(bytes)?.get()),
            6 => Self::CheckpointEnd,
            7 => {
                let [id, count] =
                    take::<[u8; 2]>(bytes).filter(|&[_, count]| usize::from(count) <= MAX_SECTORS)?;
                let sector = |_| {
                    let SectorFields { offset, fingerprints } = take(bytes)?;
                    Some(SectorRecord { offset: offset.get(), fingerprints: fingerprints.map(U32::get) })
                };
                Self::Superblocks(VolumeId(id), (0..count).map(sector).collect::<Option<_>>()?)
            }
            8 => Self::CheckpointStart,
            9 => {
                let RunsFields { number, generation, count } = take(bytes)?;
                let runs = bytes.split_off(..usize::from(count))?.try_into().ok()?;
                Self::Runs(Runs { number: number.get(), generation: generation.get(), runs })
            }
            10 => {
                let PairingFields { id, role, partner, epoch } = take(bytes)?;
                let role = PairRole::from_repr(role)?;
                Self::Pairing(VolumeId(id), Pairing { partner: partner.get(), role, epoch: epoch.get() })
            }
            _ => return None,
        })
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Frame {
    /// Its position in its journal, from 0.
    number: U64,
    /// Every frame with a lower number was durable before this one was written.
    durable: U64,
    used_bytes: U16,
    facts: [u8; FACT_BYTES],
}

const _: () = assert!(size_of::<Frame>() == BODY_BYTES);

impl Body for Frame {
    const MAGIC: Magic = *b"ZCACHJNL";
}

impl Frame {
    /// Writes a frame around `facts`, which are encoded and at most [`FACT_BYTES`] long.
    pub fn encode(block: &mut [u8], salt: Salt, number: u64, durable: u64, facts: &[u8]) {
        Self::write(block, salt, |frame| {
            frame.number = number.into();
            frame.durable = durable.into();
            frame.used_bytes = (facts.len() as u16).into();
            frame.facts[..facts.len()].copy_from_slice(facts);
        });
    }

    pub fn decode(block: &[u8], salt: Salt) -> Option<&Self> {
        Self::read(block, salt)
    }

    pub fn number(&self) -> u64 {
        self.number.get()
    }

    pub fn durable(&self) -> u64 {
        self.durable.get()
    }

    /// Its facts, or `None` if one is malformed.
    pub fn facts(&self) -> Option<Vec<Fact>> {
        let mut bytes = self.facts.get(..usize::from(self.used_bytes.get()))?;
        std::iter::from_fn(|| (!bytes.is_empty()).then(|| Fact::decode(&mut bytes))).collect()
    }
}
