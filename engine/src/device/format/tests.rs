use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use uuid::Uuid;

use super::frame::{
    Content, FACT_BYTES, Fact, Frame, LINE_FACT_BYTES, SectorRecord, VolumeRecord, ZoneRecord,
};
use super::head::Head;
use super::line::{Line, Runs};
use super::record::{Header, Listing, MAX_BLOCKS};
use super::*;
use crate::basics::address::{Key, VolumeId};
use crate::basics::cpu::crc32c;

fn salt() -> Salt {
    Salt::zone(0x0123_4567_89ab_cdef, ZoneId(3), 9)
}

fn fact() -> impl Strategy<Value = Fact> {
    let sealed = (any::<u32>(), proptest::option::of(..u32::MAX))
        .prop_map(|(written_blocks, summary_offset)| Content::Sealed { written_blocks, summary_offset });
    let content = prop_oneof![Just(Content::Nothing), Just(Content::Growing), sealed];
    let volume = (vec(any::<char>(), 0..40), any::<(u8, u128, u64, Option<u64>)>());
    prop_oneof![
        any::<(u32, [u64; 8])>().prop_map(|(number, words)| Fact::Line(Line { number, words })),
        (any::<(u32, u32)>(), content).prop_map(|((zone, generation), content)| Fact::Zone(
            ZoneId(zone),
            ZoneRecord { generation, content }
        )),
        volume.prop_map(|(text, (id, uuid, size_bytes, stamp))| {
            let (name, identity) = (text.iter().collect(), text.iter().rev().collect());
            Fact::Volume(
                VolumeId(id),
                VolumeRecord {
                    name,
                    identity,
                    uuid: Uuid::from_u128(uuid),
                    note: Uuid::from_u128(!uuid),
                    size_bytes,
                    stamp,
                },
            )
        }),
        any::<u8>().prop_map(|id| Fact::VolumeGone(VolumeId(id))),
        any::<(u8, u64)>().prop_map(|(id, sequence)| Fact::FlushedSequence(VolumeId(id), sequence)),
        Just(Fact::CheckpointEnd),
        (any::<(u8, u64, u64)>(), 0..4u8).prop_map(|((id, partner, epoch), role)| Fact::Pairing(
            VolumeId(id),
            crate::Pairing { partner, role: crate::PairRole::from_repr(role).unwrap(), epoch }
        )),
        (any::<(u32, u16)>(), vec(any::<u8>(), 0..=60)).prop_map(|((number, generation), runs)| Fact::Runs(
            Runs { number, generation, runs: runs.into_iter().collect() }
        )),
        (any::<u8>(), vec(any::<(u64, [u32; 8])>(), 0..8)).prop_map(|(id, sectors)| Fact::Superblocks(
            VolumeId(id),
            sectors.into_iter().map(|(offset, fingerprints)| SectorRecord { offset, fingerprints }).collect()
        )),
    ]
}

fn header_block(blocks: &[(u64, u32)], sequence: u64) -> Vec<u8> {
    let mut block = vec![0xaa; BLOCK_BYTES];
    Header::encode(
        &mut block,
        salt(),
        sequence,
        true,
        blocks.iter().map(|&(key, sum)| {
            (Key::from_bits(key), record::CopyInfo { checksum: sum, kind: record::CopyKind::beside_key(key) })
        }),
    );
    block
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn facts_round_trip(facts in vec(fact(), 0..10)) {
        let (mut bytes, mut block) = (Vec::new(), vec![0; BLOCK_BYTES]);
        facts.iter().for_each(|fact| fact.encode(&mut bytes));
        prop_assert!(bytes.len() <= FACT_BYTES);
        Frame::encode(&mut block, salt(), 7, 5, &bytes);
        let frame = Frame::decode(&block, salt()).unwrap();
        prop_assert_eq!((frame.number(), frame.durable(), frame.facts()), (7, 5, Some(facts)));
    }

    #[test]
    fn runs_give_back_their_line_and_are_shorter(number: u32, generation: u16, runs in vec((0..4u64, prop_oneof![8 => 1..4usize, 1 => 1..200usize]), 1..90)) {
        let mut line = Line { number, words: [u64::from(generation) << 48; 8] };
        let states = runs.iter().flat_map(|&(state, blocks)| std::iter::repeat_n(state, blocks));
        states.take(192).enumerate().for_each(|(at, state)| line.words[at / 24] |= state << (at % 24 * 2));
        let Some(short) = Runs::of(&line) else {
            prop_assert!(runs.len() > 55);
            return Ok(());
        };
        prop_assert_eq!(short.line(), Some(line));
        let mut bytes = Vec::new();
        Fact::Runs(short).encode(&mut bytes);
        prop_assert!(bytes.len() < LINE_FACT_BYTES);
    }

    #[test]
    fn a_summary_lists_what_the_headers_do(records in vec((vec(any::<(u64, u32)>(), 1..=MAX_BLOCKS), ..1u64 << 62), 1..30)) {
        let mut listings: Vec<Option<Listing>> = Vec::new();
        for (blocks, sequence) in &records {
            let block = header_block(blocks, *sequence);
            listings.push(None);
            listings.extend(Header::decode(&block, salt()).unwrap().listings().map(Some));
            prop_assert_eq!(listings.last().unwrap().unwrap().checksum, blocks.last().unwrap().1);
        }
        for (number, expected) in (0..).zip(listings.chunks(summary::SLOTS_PER_BLOCK)) {
            let (mut block, mut read) = (vec![0; BLOCK_BYTES], vec![None; expected.len()]);
            summary::encode(&mut block, salt(), number, expected);
            prop_assert!(!summary::decode(&block, salt(), number + 1, &mut read));
            prop_assert!(summary::decode(&block, salt(), number, &mut read));
            prop_assert_eq!(read, expected);
        }
    }

    #[test]
    fn any_flipped_bit_or_other_salt_spoils_a_block(bit in 0..BLOCK_BYTES * 8, generation in 10u32..) {
        let mut block = header_block(&[(1, 2)], 3);
        prop_assert!(Header::decode(&block, Salt::zone(0x0123_4567_89ab_cdef, ZoneId(3), generation)).is_none());
        block[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(Header::decode(&block, salt()).is_none());
    }

    #[test]
    fn the_readers_take_any_bytes(bytes in vec(prop_oneof![0u8..8, any::<u8>()], 0..5000)) {
        // A head has no field that a reader could refuse, so its forged block always passes.
        prop_assert!(crate::testing::fuzz::read_everything(&bytes) >= 1);
    }

    #[test]
    fn a_damaged_frame_yields_no_more_than_it_holds(facts in vec(fact(), 1..10), at in any::<usize>(), byte in any::<u8>()) {
        let (mut bytes, mut block) = (Vec::new(), vec![0; BLOCK_BYTES]);
        facts.iter().for_each(|fact| fact.encode(&mut bytes));
        let at = at % bytes.len();
        bytes[at] = byte;
        Frame::encode(&mut block, salt(), 0, 0, &bytes);
        let mut again = Vec::new();
        Frame::decode(&block, salt()).unwrap().facts().into_iter().flatten().for_each(|fact| fact.encode(&mut again));
        prop_assert!(again.is_empty() || again.len() == bytes.len());
    }
}

/// A change of these sums is a change of the format, which needs a new version.
#[test]
fn version_one_keeps_its_bytes() {
    let header = header_block(&[(5 << 36 | 77, 0xdead_beef), (78, 1)], 42);
    let listings: Vec<_> =
        [None].into_iter().chain(Header::decode(&header, salt()).unwrap().listings().map(Some)).collect();
    let [mut head, mut summary, mut frame] = [(); 3].map(|()| vec![0; BLOCK_BYTES]);
    Head::read_from_bytes(&(1..=56).chain([0; 12]).collect::<Vec<u8>>()).unwrap().encode(&mut head);
    summary::encode(&mut summary, salt(), 0, &listings);
    let record = VolumeRecord {
        name: "v".into(),
        identity: "d".into(),
        uuid: Uuid::max(),
        note: Uuid::from_u128(7),
        size_bytes: 512,
        stamp: Some(6),
    };
    let content = Content::Sealed { written_blocks: 3, summary_offset: Some(3) };
    let facts = [
        Fact::Zone(ZoneId(3), ZoneRecord { generation: 9, content }),
        Fact::Volume(VolumeId(5), record),
        Fact::FlushedSequence(VolumeId(5), 42),
        Fact::VolumeGone(VolumeId(6)),
        Fact::Line(Line { number: 3, words: [9 << 48 | 0b01_01_00; 8] }),
        Fact::CheckpointEnd,
    ];
    let mut bytes = Vec::new();
    facts.iter().for_each(|fact| fact.encode(&mut bytes));
    Frame::encode(&mut frame, salt(), 1, 1, &bytes);
    assert_eq!(
        [head, header, summary, frame].map(|block| crc32c(&block[12..]) ^ crc32c(&block[..12])),
        [0x5e53_d902, 0x14c8_44ca, 0x46cd_a1a8, 0x2b1d_d1ff]
    );
}

#[test]
fn version_two_adds_the_superblocks() {
    let sector = SectorRecord { offset: 0x400, fingerprints: [9, 0, 0, 0, 0, 0, 0, 0x0102] };
    let mut bytes = Vec::new();
    Fact::Superblocks(VolumeId(5), vec![sector]).encode(&mut bytes);
    assert_eq!(bytes, [&[7, 5, 1, 0, 4, 0, 0, 0, 0, 0, 0, 9][..], &[0; 27], &[2, 1, 0, 0]].concat());
}

#[test]
fn version_three_adds_the_pairing() {
    let pairing = crate::Pairing { partner: 0x0201, role: crate::PairRole::Alone, epoch: 7 };
    let mut bytes = Vec::new();
    Fact::Pairing(VolumeId(5), pairing).encode(&mut bytes);
    assert_eq!(FORMAT_VERSION, 3);
    assert_eq!(bytes, [10, 5, 3, 1, 2, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0]);
}

#[test]
fn version_two_adds_runs() {
    let line = |runs: &[u8]| Runs { number: 3, generation: 9, runs: runs.try_into().unwrap() }.line();
    let mut words = [9 << 48; 8];
    words[0] |= 0b11_01_01_00;
    let mut bytes = Vec::new();
    Fact::Runs(Runs::of(&Line { number: 3, words }).unwrap()).encode(&mut bytes);
    assert_eq!(bytes, [9, 3, 0, 0, 0, 9, 0, 7, 0, 65, 192, 43, 47, 47, 47]);
    assert_eq!(line(&[0, 65, 192, 63, 63, 59]), Some(Line { number: 3, words }));
    assert_eq!([line(&[]), line(&[63, 63, 62]), line(&[63, 63, 63, 0])], [None; 3]);

    let (mut renewed, scattered) = (words, [9 << 48 | 0x7777_7777_7777; 8]);
    renewed[7] = 10 << 48;
    assert_eq!([renewed, scattered].map(|words| Runs::of(&Line { number: 3, words })), [None, None]);
}
