//! The part of Linux's interface to ublk that is used. Debian 12's header is too old to have it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

const fn opcode<T>(number: u32, is_change: bool) -> u32 {
    match is_change {
        true => libc::_IOWR::<T>(b'u' as u32, number) as u32,
        false => libc::_IOR::<T>(b'u' as u32, number) as u32,
    }
}

pub const GET_DEVICE: u32 = opcode::<ControlCommand>(0x02, false);
pub const ADD_DEVICE: u32 = opcode::<ControlCommand>(0x04, true);
pub const DELETE_DEVICE: u32 = opcode::<ControlCommand>(0x05, true);
pub const START_DEVICE: u32 = opcode::<ControlCommand>(0x06, true);
pub const STOP_DEVICE: u32 = opcode::<ControlCommand>(0x07, true);
pub const SET_PARAMETERS: u32 = opcode::<ControlCommand>(0x08, true);
pub const START_RECOVERY: u32 = opcode::<ControlCommand>(0x10, true);
pub const END_RECOVERY: u32 = opcode::<ControlCommand>(0x11, true);
pub const GET_FEATURES: u32 = opcode::<ControlCommand>(0x13, false);
pub const FETCH: u32 = opcode::<IoCommand>(0x20, true);
pub const COMMIT_AND_FETCH: u32 = opcode::<IoCommand>(0x21, true);

/// The device outlasts its server, and the next one gets the requests that were running.
pub const RECOVERY: u64 = 1 << 3 | 1 << 4;
/// A request's data is read and written at an offset of the character device.
pub const USER_COPY: u64 = 1 << 7;

/// The states of a device: without a disk, with one that has a server, and with one that waits for a server.
pub const DEAD: u16 = 0;
pub const LIVE: u16 = 1;
pub const QUIESCED: u16 = 2;

pub const READ: u8 = 0;
pub const WRITE: u8 = 1;
pub const FLUSH: u8 = 2;
pub const DISCARD: u8 = 3;
pub const WRITE_ZEROES: u8 = 5;

pub const HAS_BASIC_AND_DISCARD: u32 = 0b11;
pub const VOLATILE_CACHE: u32 = 1 << 2;
/// In place of a number, it lets the kernel pick one.
pub const ANY_ID: u32 = u32::MAX;

/// Where the character device has a queue's requests.
pub fn requests_offset(queue: u16) -> u64 {
    const MOST_DEPTH: usize = 4096;
    u64::from(queue) * (MOST_DEPTH * size_of::<Request>()).next_multiple_of(rustix::param::page_size()) as u64
}

/// Where it has a request's data.
pub fn data_offset(queue: u16, tag: u16) -> u64 {
    0x8000_0000 + (u64::from(queue) << 41 | u64::from(tag) << 25)
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct ControlCommand {
    pub id: u32,
    pub queue: u16,
    pub bytes: u16,
    pub address: u64,
    pub argument: u64,
    pub reserved: u64,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct DeviceInfo {
    pub queues: u16,
    pub depth: u16,
    pub state: u16,
    pub padding: u16,
    pub most_bytes: u32,
    pub id: u32,
    pub server_pid: i32,
    pub more_padding: u32,
    pub flags: u64,
    /// The kernel only keeps it.
    pub label: u64,
    pub reserved: [u64; 3],
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Parameters {
    pub bytes: u32,
    pub parts: u32,
    pub attributes: u32,
    pub logical_shift: u8,
    pub physical_shift: u8,
    pub optimal_shift: u8,
    pub least_shift: u8,
    pub most_sectors: u32,
    pub chunk_sectors: u32,
    pub sectors: u64,
    pub boundary_mask: u64,
    pub discard_alignment: u32,
    pub discard_granularity: u32,
    pub most_discard_sectors: u32,
    pub most_zero_sectors: u32,
    pub most_discard_segments: u16,
    pub reserved: [u16; 3],
}

#[derive(IntoBytes)]
#[repr(C)]
pub struct IoCommand {
    pub queue: u16,
    pub tag: u16,
    pub result: i32,
    pub address: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Request {
    /// The kind is in its lowest byte.
    pub flags: u32,
    pub sectors: u32,
    pub sector: u64,
    pub address: u64,
}

const _: () = assert!(size_of::<ControlCommand>() == 32 && size_of::<DeviceInfo>() == 64);
const _: () =
    assert!(size_of::<Parameters>() == 64 && size_of::<IoCommand>() == 16 && size_of::<Request>() == 24);
