//! Lets the reactors sleep while there is no I/O.
//!
//! SPDK's own interrupt mode must be chosen at the start, and costs system calls under load. Here the reactors
//! poll as usual until no thread has had I/O for a while. Then each sleeps until one of its sockets or alarms has
//! data, another reactor has work, or a few milliseconds have passed. A lost wake-up therefore costs one nap at most.
//!
//! A program that links SPDK statically can invoke [`rest_when_idle`](crate::rest_when_idle), and give the linker
//! `--wrap` for the two functions that the macro names. The state is that of a reactor, not of an SPDK thread,
//! so it does live in a `thread_local`.

use std::cell::Cell;
use std::ffi::c_int;
use std::io;
use std::marker::PhantomData;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

use crossbeam_utils::CachePadded;
use spdk_sys as sys;
#[doc(hidden)]
pub use sys::spdk_thread as Thread;

/// How long all reactors keep polling after a request or a device operation.
const AFTER_IO_US: u64 = 50_000;
/// The same after other traffic. It is short, since every connected host sends keep-alives.
const AFTER_TRAFFIC_US: u64 = 2_000;
/// The longest sleep. SPDK's RPC server looks for requests this often anyway.
const NAP_NS: i64 = 4_000_000;
/// How often a reactor tells the others that it has had work.
const REPORT_US: u64 = 100;
const MOST_SOCKET_GROUPS: usize = 15;

static IS_ALLOWED: AtomicBool = AtomicBool::new(false);
static TICKS_PER_US: OnceLock<u64> = OnceLock::new();
/// Until which tick every reactor polls.
static AWAKE_UNTIL: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
/// An eventfd that ends every nap while it is readable, and whether it may be.
static BELL: AtomicI32 = AtomicI32::new(-1);
static IS_RINGING: AtomicBool = AtomicBool::new(false);
static BEFORE_NAP: OnceLock<fn()> = OnceLock::new();

struct Reactor {
    /// Device operations in flight.
    operations: Cell<isize>,
    /// How long to keep polling for what has happened since the last report.
    wanted_us: Cell<u64>,
    next_report: Cell<u64>,
    /// The polls in a row that found nothing, since the reactor may sleep.
    idle_polls: Cell<u32>,
    is_drowsy: Cell<bool>,
    /// The epoll descriptors that SPDK has looked at during those polls.
    groups: [Cell<c_int>; MOST_SOCKET_GROUPS],
    /// The epoll descriptor of its alarms, once it has had one.
    alarms: Cell<c_int>,
}

thread_local! {
    static REACTOR: Reactor = const {
        Reactor {
            operations: Cell::new(0),
            wanted_us: Cell::new(0),
            next_report: Cell::new(0),
            idle_polls: Cell::new(0),
            is_drowsy: Cell::new(false),
            groups: [const { Cell::new(-1) }; MOST_SOCKET_GROUPS],
            alarms: Cell::new(-1),
        }
    };
}

/// Sets whether reactors may sleep. Any thread may call it at any time.
pub fn allow(is_allowed: bool) {
    static OPENED: OnceLock<()> = OnceLock::new();
    OPENED.get_or_init(|| {
        // SAFETY: the call takes no memory. If it fails, naps end only by their sockets and their time limit.
        BELL.store(unsafe { libc::eventfd(0, libc::EFD_NONBLOCK | libc::EFD_CLOEXEC) }, Relaxed);
    });
    IS_ALLOWED.store(is_allowed, Relaxed);
}

/// Keeps the reactors polling. Call it on a reactor, on every poll while a request is in flight.
#[inline]
pub fn note_io() {
    REACTOR.with(|reactor| reactor.wanted_us.set(AFTER_IO_US));
}

/// Whether this reactor is about to sleep. It polls each of its threads at least once more before it does.
#[doc(hidden)]
#[inline]
pub fn is_drowsy() -> bool {
    REACTOR.with(|reactor| reactor.is_drowsy.get())
}

/// Has each reactor call `prepare` before the last polls ahead of a nap. There is room for one such function.
pub(crate) fn before_each_nap(prepare: fn()) {
    BEFORE_NAP.get_or_init(|| prepare);
}

/// Ends this reactor's nap whenever a descriptor gets new data, which need not be read.
#[doc(hidden)]
pub struct Alarm<D: AsRawFd> {
    descriptor: D,
    _on_one_reactor: PhantomData<*const ()>,
}

impl<D: AsRawFd> Alarm<D> {
    /// Call it on a reactor.
    pub fn on(descriptor: D) -> io::Result<Self> {
        let mut event = libc::epoll_event { events: (libc::EPOLLIN | libc::EPOLLET) as u32, u64: 0 };
        // SAFETY: the kernel only reads the event.
        let code = REACTOR.with(|Reactor { alarms, .. }| unsafe {
            if alarms.get() < 0 {
                alarms.set(libc::epoll_create1(libc::EPOLL_CLOEXEC));
            }
            match alarms.get() {
                ..0 => -1,
                alarms => {
                    libc::epoll_ctl(alarms, libc::EPOLL_CTL_ADD, descriptor.as_raw_fd(), &raw mut event)
                }
            }
        });
        if code == 0 {
            Ok(Self { descriptor, _on_one_reactor: PhantomData })
        } else {
            Err(io::Error::last_os_error())
        }
    }
}

impl<D: AsRawFd> Drop for Alarm<D> {
    fn drop(&mut self) {
        let alarms = REACTOR.with(|reactor| reactor.alarms.get());
        // SAFETY: the call takes no memory.
        unsafe {
            libc::epoll_ctl(alarms, libc::EPOLL_CTL_DEL, self.descriptor.as_raw_fd(), std::ptr::null_mut())
        };
    }
}

/// Counts a device operation that has begun (1) or ended (-1).
#[inline]
pub(crate) fn count_operation(change: isize) {
    REACTOR.with(|reactor| reactor.operations.update(|count| count.wrapping_add(change)));
}

/// Ends the nap of every reactor, for work that another thread has left it.
pub(crate) fn ring() {
    if IS_ALLOWED.load(Relaxed) && TICKS_PER_US.get().is_some() {
        // SAFETY: it only reads the clock.
        stay_awake(unsafe { sys::spdk_get_ticks() }, AFTER_TRAFFIC_US / 8);
    }
}

fn ticks(duration_us: u64) -> u64 {
    // SAFETY: it only reads a constant.
    duration_us * TICKS_PER_US.get_or_init(|| unsafe { sys::spdk_get_ticks_hz() } / 1_000_000)
}

fn stay_awake(now: u64, duration_us: u64) {
    let until = AWAKE_UNTIL.load(Relaxed);
    // Most reports change nothing, so that the cores can share the cache line.
    if until < now + ticks(duration_us) / 2 {
        AWAKE_UNTIL.fetch_max(now + ticks(duration_us), Relaxed);
        if until <= now {
            IS_RINGING.store(true, Relaxed);
            // SAFETY: the call takes no memory, and does not block.
            unsafe { libc::eventfd_write(BELL.load(Relaxed), 1) };
        }
    }
}

impl Reactor {
    /// Returns whether it slept.
    fn report_or_nap(&self, now: u64) -> bool {
        let wanted_us = if self.operations.get() > 0 { AFTER_IO_US } else { self.wanted_us.get() };
        self.wanted_us.set(0);
        let is_allowed = IS_ALLOWED.load(Relaxed);
        if is_allowed && wanted_us > 0 {
            stay_awake(now, wanted_us);
        }
        self.is_drowsy.set(is_allowed && now >= AWAKE_UNTIL.load(Relaxed));
        if !self.is_drowsy.get() {
            self.next_report.set(now + ticks(REPORT_US));
            self.idle_polls.set(0);
            return false;
        }
        // SAFETY: it only reads a count. So many polls include each of this reactor's threads.
        let naps = self.idle_polls.get() >= unsafe { sys::spdk_thread_get_count() };
        if naps {
            self.nap();
            self.idle_polls.set(0);
        }
        if self.idle_polls.get() == 0 {
            BEFORE_NAP.get().inspect(|prepare| prepare());
        }
        naps
    }

    fn nap(&self) {
        let bell = BELL.load(Relaxed);
        let mut watched =
            [libc::pollfd { fd: bell, events: libc::POLLIN, revents: 0 }; MOST_SOCKET_GROUPS + 2];
        watched[1].fd = self.alarms.get();
        for (watched, group) in watched[2..].iter_mut().zip(&self.groups) {
            watched.fd = group.replace(-1);
        }
        let mut count = 0;
        // SAFETY: the kernel writes one word, and the `revents` of the array. It skips negative descriptors.
        unsafe {
            if IS_RINGING.swap(false, Relaxed) {
                libc::eventfd_read(bell, &raw mut count);
            }
            let limit = libc::timespec { tv_sec: 0, tv_nsec: NAP_NS };
            libc::ppoll(
                watched.as_mut_ptr(),
                watched.len() as libc::nfds_t,
                &raw const limit,
                std::ptr::null(),
            );
        }
        if watched[0].revents != 0 {
            IS_RINGING.store(true, Relaxed);
        }
        if watched[1].revents != 0 {
            let mut events = [libc::epoll_event { events: 0, u64: 0 }; 64];
            // SAFETY: the kernel writes at most so many events. Each is reported once, so the next nap lasts.
            unsafe { libc::epoll_wait(self.alarms.get(), events.as_mut_ptr(), events.len() as c_int, 0) };
        }
    }
}

/// Runs `poll`, which polls an SPDK thread with the time that it is given, after a nap if the reactor is idle.
#[doc(hidden)]
#[inline]
pub fn around_thread_poll(now: u64, poll: impl FnOnce(u64) -> c_int) -> c_int {
    REACTOR.with(|reactor| {
        // The reactor's loop passes the time. Other callers, such as a shutdown, pass 0 and never sleep.
        if now <= reactor.next_report.get() {
            return poll(now);
        }
        let found = poll(if reactor.report_or_nap(now) { 0 } else { now });
        reactor.idle_polls.update(|polls| if found == 0 { polls + 1 } else { 0 });
        found
    })
}

/// Notes that an `epoll_wait` on `group` has found `events`.
#[doc(hidden)]
#[inline]
pub fn after_epoll_wait(group: c_int, events: c_int) {
    REACTOR.with(|reactor| {
        if events > 0 {
            reactor.wanted_us.update(|wanted_us| wanted_us.max(AFTER_TRAFFIC_US));
        } else if reactor.is_drowsy.get()
            && let Some(slot) = reactor.groups.iter().find(|slot| [group, -1].contains(&slot.get()))
        {
            slot.set(group);
        }
    });
}

/// Defines the wrappers of `spdk_thread_poll` and `epoll_wait`. See [the module](crate::rest).
#[macro_export]
macro_rules! rest_when_idle {
    () => {
        const _: () = {
            use std::ffi::c_int;

            use $crate::rest::{self, Thread};
            use $crate::sys::epoll_event;

            unsafe extern "C" {
                fn __real_spdk_thread_poll(_: *mut Thread, _: u32, _: u64) -> c_int;
                fn __real_epoll_wait(_: c_int, _: *mut epoll_event, _: c_int, _: c_int) -> c_int;
            }

            $crate::same_signature!(
                $crate::sys::spdk_thread_poll,
                __real_spdk_thread_poll,
                __wrap_spdk_thread_poll
            );
            $crate::same_signature!($crate::sys::epoll_wait, __real_epoll_wait, __wrap_epoll_wait);

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_thread_poll(
                thread: *mut Thread,
                messages: u32,
                now: u64,
            ) -> c_int {
                // SAFETY: this passes the call on. A time of 0 makes SPDK read the clock.
                rest::around_thread_poll(now, |now| unsafe { __real_spdk_thread_poll(thread, messages, now) })
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_epoll_wait(
                group: c_int,
                events: *mut epoll_event,
                most: c_int,
                timeout_ms: c_int,
            ) -> c_int {
                // SAFETY: this passes the call on.
                let found = unsafe { __real_epoll_wait(group, events, most, timeout_ms) };
                rest::after_epoll_wait(group, found);
                found
            }
        };
    };
}
