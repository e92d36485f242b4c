//! `Buffer` at its edges. Under `make memcheck`, a stray access here is a report.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::Arc;

use zcache_engine::Buffer;

#[test]
fn every_byte_starts_as_zero_and_keeps_what_is_written() {
    for bytes in [0, 1, 63, 4096, 4097] {
        let mut buffer = Buffer::on_heap(bytes);
        assert_eq!(buffer.get(0..bytes), vec![0; bytes]);
        let pattern: Vec<u8> = (0..bytes).map(|at| at as u8).collect();
        buffer.get_mut(0..bytes).copy_from_slice(&pattern);
        assert_eq!(buffer.get(bytes / 2..bytes), &pattern[bytes / 2..]);
        assert!(buffer.get(bytes..bytes).is_empty());
    }
}

#[test]
fn a_range_outside_the_buffer_is_refused() {
    let mut buffer = Buffer::on_heap(16);
    for (start, end) in [(0, 17), (17, 17), (9, 8), (usize::MAX, 0), (1, usize::MAX)] {
        let read = catch_unwind(AssertUnwindSafe(|| buffer.get(Range { start, end }).len()));
        let written = catch_unwind(AssertUnwindSafe(|| buffer.get_mut(Range { start, end }).len()));
        for outcome in [read, written] {
            assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"range outside the buffer"));
        }
    }
}

#[test]
fn lent_memory_stays_in_place_on_another_thread_and_is_freed_with_the_buffer() {
    let (mut memory, alive) = (vec![7u8; 32], Arc::new(()));
    let start = NonNull::new(memory.as_mut_ptr()).unwrap();
    // SAFETY: the vector's bytes are initialised, and only the buffer uses them from here on.
    let mut buffer = unsafe { Buffer::from_raw(start, 32, Box::new((memory, Arc::clone(&alive)))) };
    let write = move || {
        buffer.get_mut(31..32)[0] = 9;
        buffer
    };
    let buffer = std::thread::spawn(write).join().unwrap();
    assert_eq!((buffer.as_ptr(), buffer.get(30..32)), (start.as_ptr(), &[7, 9][..]));
    assert_eq!(Arc::strong_count(&alive), 2);
    drop(buffer);
    assert_eq!(Arc::strong_count(&alive), 1);
}
