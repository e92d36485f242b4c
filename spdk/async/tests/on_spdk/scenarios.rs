//! What must hold of futures, requests and channels on a real SPDK.

use std::cell::Cell;
use std::rc::Rc;

use async_spdk::*;
use futures_util::FutureExt;
use futures_util::future::join_all;
use spdk_sys as sys;

use crate::host::Host;
use crate::rig::*;

/// Memory whose life can be watched through the count of an `Rc`.
struct Watched(DmaMemory, #[expect(dead_code)] Rc<()>);

// SAFETY: it is a `DmaMemory`.
unsafe impl Memory for Watched {
    fn region(&self) -> *mut [u8] {
        self.0.region()
    }
}

/// A bdev that passes reads and writes on to "ram" in two parts, from a slab of `capacity` tasks.
/// Returns the number of requests that found the slab full.
fn relay(name: &str, capacity: usize) -> Rc<Cell<u32>> {
    let (ram, slab) = (open::<DmaMemory>("ram"), TaskSlab::new(Executor::current(), capacity));
    let refusals = Rc::new(Cell::new(0));
    let count = Rc::clone(&refusals);
    scripted(name, move |request| {
        let Some(vacancy) = slab.reserve() else {
            count.update(|count| count + 1);
            return request.complete(Status::NoMemory);
        };
        let ram = ram.clone();
        vacancy.spawn(|| async move {
            let parts = [0..512, 512..request.bytes() as usize].map(|range| {
                let offset = request.offset() + range.start as u64;
                match request.kind() {
                    RequestKind::Read => ram.read_request(offset, &request, range),
                    _ => ram.write_request(offset, &request, range),
                }
            });
            let mut success = true;
            for part in parts {
                success &= part.await.is_ok();
            }
            request.complete(status(success));
        });
    });
    refusals
}

pub async fn a_dropped_transfer_keeps_its_buffer_until_the_device_completes() {
    let (_, held) = stalled("slow_for_buffer");
    let life = Rc::new(());
    let memory = Watched(filled(512, |_| 1), Rc::clone(&life));
    drop(open("slow_for_buffer").transfer(Transfer::Write, 0, memory, 0..512));
    settle().await;
    assert_eq!(Rc::strong_count(&life), 2);
    held.take().pop().unwrap().complete(Status::Success);
    assert_eq!(Rc::strong_count(&life), 1);
}

pub async fn a_request_completes_once_and_only_after_its_dropped_operation() {
    let (_, held) = stalled("slow_for_request");
    let slow = open::<DmaMemory>("slow_for_request");
    scripted("hasty", move |request| {
        drop([0..512, 512..1024].map(|range| slow.read_request(0, &request, range)));
        request.complete(Status::Success);
    });
    let host = Host::open(c"hasty");
    let memory = filled(1024, |_| 0);
    host.submit(Transfer::Read, &[sys::iovec { iov_base: memory.start().as_ptr().cast(), iov_len: 1024 }]);
    for request in held.take() {
        settle().await;
        assert_eq!(host.completions.get(), (0, 0));
        // SAFETY: the request lends its memory to this bdev.
        request.pieces(0..512, |piece| unsafe { (*piece).fill(9) });
        request.complete(Status::Success);
    }
    settle().await;
    assert_eq!(host.completions.get(), (1, 0));
    assert_eq!(memory[..], [9; 1024]);
}

pub async fn a_dropped_request_fails() {
    scripted("careless", drop);
    assert_eq!(open::<DmaMemory>("careless").command(Command::Flush).await, Err(IoError::Failed));
}

async fn write_then_read(channel: &Channel<DmaMemory>, count: usize, salt: usize) {
    let pattern = |index: usize| filled(1024, move |byte| (index + salt + byte / 512) as u8);
    let each = |kind, memory, index: usize| channel.transfer(kind, index as u64 * 1024, memory, 0..1024);
    for (_, result) in join_all((0..count).map(|index| each(Transfer::Write, pattern(index), index))).await {
        result.unwrap();
    }
    let reads = join_all((0..count).map(|index| each(Transfer::Read, filled(1024, |_| 0), index))).await;
    for (index, (memory, result)) in reads.into_iter().enumerate() {
        assert_eq!(result, Ok(index as u64 * 1024));
        assert_eq!(memory[..], pattern(index)[..]);
    }
}

pub async fn a_full_slab_delays_requests_and_loses_none() {
    let refusals = relay("narrow", 4);
    write_then_read(&open("narrow"), 100, 1).await;
    assert!(refusals.get() > 0);
}

pub async fn a_shortage_of_spdk_requests_is_waited_out() {
    write_then_read(&open("ram"), 4 * SPDK_REQUESTS, 2).await;
}

pub async fn any_range_of_any_vectors_is_transferred() {
    const BYTES: usize = 8192;
    relay("scattered", 4);
    let (host, ram) = (Host::open(c"scattered"), open("ram"));
    for (round, piece_bytes) in [7, 100, 512, 5000].into_iter().enumerate() {
        // The pieces lie in reverse order, so that no two can be taken for one.
        let scatter = |memory: &mut DmaMemory| -> Vec<_> {
            let vector =
                |piece: &mut [u8]| sys::iovec { iov_base: piece.as_mut_ptr().cast(), iov_len: piece.len() };
            memory.rchunks_mut(piece_bytes).map(vector).collect()
        };
        let (mut source, mut copy) = (filled(BYTES, |at| (at % 251 + round) as u8), filled(BYTES, |_| 0));
        for (kind, memory) in [(Transfer::Write, &mut source), (Transfer::Read, &mut copy)] {
            host.submit(kind, &scatter(memory));
            settle().await;
            assert_eq!(host.completions.take(), (1, 0));
        }
        assert_eq!(copy[..], source[..]);
        let (stored, _) = ram.transfer(Transfer::Read, 0, copy, 0..BYTES).await;
        assert_eq!(stored[..], source.rchunks(piece_bytes).flatten().copied().collect::<Vec<_>>());
    }
}

pub async fn warm_io_allocates_nothing() {
    relay("frugal", 4);
    let (channel, mut memory) = (open("frugal"), filled(4096, |_| 3));
    let mut when_warm = 0;
    for round in 0..1000 {
        if round == 4 {
            when_warm = ALLOCATIONS.get();
        }
        let result;
        (memory, result) =
            channel.transfer([Transfer::Write, Transfer::Read][round % 2], 0, memory, 0..4096).await;
        result.unwrap();
    }
    assert_eq!(ALLOCATIONS.get(), when_warm);
}

pub async fn unaligned_and_outlying_operations_fail() {
    let ram = open("ram");
    for (offset, range) in [(1, 0..512), (0, 0..100), (0, 512..1536), (4 << 20, 0..512)] {
        let (_, result) = ram.transfer(Transfer::Read, offset, filled(1024, |_| 0), range).await;
        assert_eq!(result, Err(IoError::Failed));
    }
}

pub async fn removal_waits_for_operations_and_fails_later_ones() {
    let (bdev, held) = stalled("doomed");
    let (descriptor, mut changes) = Descriptor::open("doomed", Access::Write).unwrap();
    let channel = descriptor.opener().channel::<DmaMemory>().unwrap();
    let early = channel.command(Command::Flush);
    bdev.unregister();
    assert!(changes.next().await && descriptor.opener().is_removed());
    channel.close_if_removed();
    assert_eq!(channel.command(Command::Flush).await, Err(IoError::Removed));
    let mut closed = Box::pin(descriptor.close());
    assert!(closed.as_mut().now_or_never().is_none());
    settle().await;
    assert!(BdevInfo::find("doomed").is_some());
    held.take().pop().unwrap().complete(Status::Success);
    assert_eq!(early.await, Ok(()));
    closed.await;
    assert!(BdevInfo::find("doomed").is_none());
}

pub async fn a_claim_excludes_writers_until_it_is_closed() {
    scripted("contested", drop);
    let (claim, _) = Descriptor::open("contested", Access::Claim(module())).unwrap();
    assert!(matches!(Descriptor::open("contested", Access::Write), Err(OpenError::InUse)));
    claim.close().await;
    let _writer = Descriptor::open("contested", Access::Write).unwrap();
    assert!(matches!(Descriptor::open("contested", Access::Claim(module())), Err(OpenError::InUse)));
    assert!(matches!(Descriptor::open("nothing", Access::Read), Err(OpenError::NotFound)));
}

pub async fn appends_report_their_place() {
    let (descriptor, _) = Descriptor::open("zones", Access::Write).unwrap();
    let (channel, zoning) = (descriptor.opener().channel().unwrap(), descriptor.info().zoning.unwrap());
    let start = zoning.zone_bytes;
    channel.command(Command::ResetZone(start)).await.unwrap();
    for place in [start, start + 4096] {
        assert_eq!(
            channel.transfer(Transfer::Append, start, filled(4096, |_| 5), 0..4096).await.1,
            Ok(place)
        );
    }
    assert_eq!(channel.command(Command::Flush).await, Ok(()));
    let zones = descriptor.opener().report_zones(zoning).await.unwrap();
    assert_eq!((zones.len(), zones[0].state), (16, ZoneState::Full));
    assert_eq!(
        (zones[1].state, zones[1].written_bytes, zones[1].capacity_bytes),
        (ZoneState::Active, 8192, 384 * 512)
    );
}

pub async fn other_threads_wake_tasks() {
    let worker = Worker::start("worker", || async { Ok::<_, ()>(Cell::new(0)) }).await.unwrap().unwrap();
    for round in 1..=50 {
        let count = worker.call(|count| async move {
            count.set(count.get() + blocking::run(|| Ok(1)).await.unwrap());
            count.get()
        });
        assert_eq!(count.await, round);
    }
    assert!(matches!(Worker::<()>::start("failing", || async { Err(5) }).await, Some(Err(5))));
}
