use uuid::Uuid;

use super::super::inflight::Inflight;
use super::*;

const SIZE: u16 = 8;
const LAYOUT: Layout = Layout { size: SIZE, descriptors: 0, available: 0x1000, used: 0x2000 };
const TABLE: u64 = 0x3000;

struct Guest {
    memory: Arc<GuestMemoryMmap>,
    inflight: Arc<Inflight>,
}

impl Guest {
    fn new() -> Self {
        let (shape, file) = Inflight::make(1, SIZE).unwrap();
        Self {
            memory: Arc::new(GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 0x10000)]).unwrap()),
            inflight: Inflight::open(&shape, file, Uuid::max()).unwrap(),
        }
    }

    fn marks(&self) -> Marks {
        self.inflight.marks(0, SIZE).unwrap()
    }

    fn connect(&self) -> (Ring, Vec<u16>) {
        Ring::resume(Arc::clone(&self.memory), LAYOUT, self.marks()).unwrap()
    }

    fn offer(&self, head: u16) {
        let index: u16 = self.memory.read_obj(GuestAddress(LAYOUT.available + INDEX)).unwrap();
        let entry = LAYOUT.available + ENTRIES + 2 * u64::from(index % SIZE);
        self.memory.write_obj(head, GuestAddress(entry)).unwrap();
        self.memory.write_obj(index.wrapping_add(1), GuestAddress(LAYOUT.available + INDEX)).unwrap();
    }

    fn describe(&self, table: u64, index: u64, (address, bytes): (u64, u32), flags: u32, next: u16) {
        let (flags, next) = ((flags as u16).into(), next.into());
        let mut descriptor = Descriptor { address: address.into(), bytes: bytes.into(), flags, next };
        self.memory.write_slice(descriptor.as_mut_bytes(), GuestAddress(table + 16 * index)).unwrap();
    }
}

#[test]
fn a_new_target_runs_each_unanswered_request_once_also_after_the_indexes_wrap() {
    let guest = Guest::new();
    for round in 0..20_000 {
        let (ring, running) = guest.connect();
        assert_eq!((running, ring.waiting()), (vec![], Some(0)));
        [5, 1, 6, 3].into_iter().for_each(|head| guest.offer(head));
        assert_eq!([(); 3].map(|()| ring.take()), [5, 1, 6].map(Some));
        let before = guest.marks().used();
        ring.complete(1, 0).unwrap();
        if round % 2 == 0 {
            // As after a kill between the used ring's change and that of the marks.
            guest.marks().end(0, before);
            guest.marks().begin(1);
        }
        let (ring, running) = guest.connect();
        assert_eq!((running, ring.waiting(), ring.take()), (vec![5, 6], Some(1), Some(3)));
        [6, 3, 5].into_iter().for_each(|head| ring.complete(head, 0).unwrap());
    }
}

#[test]
fn a_request_may_be_split_anywhere() {
    let (guest, mut chain) = (Guest::new(), Chain::default());
    guest.describe(0, 2, (0x5000, 3), VRING_DESC_F_NEXT, 7);
    guest.describe(0, 7, (TABLE, 32), VRING_DESC_F_INDIRECT, 0);
    guest.describe(TABLE, 0, (0x4000, 4), VRING_DESC_F_NEXT, 1);
    guest.describe(TABLE, 1, (0x6000, 1), VRING_DESC_F_WRITE, 0);
    guest.connect().0.read_chain(2, &mut chain).unwrap();
    assert_eq!((chain.readable.bytes, chain.writable.bytes), (7, 1));
    chain.readable.write(&guest.memory, 1, b"abcde").unwrap();
    assert_eq!(guest.memory.read_obj::<[u8; 4]>(GuestAddress(0x4000)).unwrap(), *b"cde\0");
    let mut all = [9; 7];
    chain.readable.read(&guest.memory, 0, &mut all).unwrap();
    assert_eq!(all, *b"\0abcde\0");
    assert_eq!(chain.readable.read(&guest.memory, 1, &mut all), None);
}

#[test]
fn a_broken_queue_is_noticed() {
    for (piece, flags, next) in [
        ((0x4000, 1), VRING_DESC_F_NEXT, 0),
        ((0x4000, 1), VRING_DESC_F_NEXT, SIZE),
        ((0, 16), VRING_DESC_F_INDIRECT, 0),
        ((TABLE, 15), VRING_DESC_F_INDIRECT, 0),
        ((u64::MAX, 16), VRING_DESC_F_INDIRECT, 0),
    ] {
        let guest = Guest::new();
        guest.describe(0, 0, piece, flags, next);
        assert_eq!(
            guest.connect().0.read_chain(0, &mut Chain::default()),
            None,
            "{piece:?}, {flags}, {next}"
        );
    }
    for second in [4, SIZE] {
        let guest = Guest::new();
        [4, second].into_iter().for_each(|head| guest.offer(head));
        let ring = guest.connect().0;
        assert_eq!([ring.take(), ring.take()], [Some(4), None]);
        (0..SIZE).for_each(|head| guest.offer(head));
        assert_eq!(ring.waiting(), None);
    }
}

#[test]
fn a_machine_is_not_given_another_volume() {
    let (shape, file) = Inflight::make(2, SIZE).unwrap();
    let open = |volume| Inflight::open(&shape, file.try_clone().unwrap(), Uuid::from_u128(volume));
    assert!(open(1).is_ok() && open(1).is_ok());
    assert!(open(2).err().unwrap().to_string().contains(&Uuid::from_u128(1).to_string()));
}
