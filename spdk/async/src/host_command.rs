//! Reads the NVMe command of a request to the NVMe-oF target, and reads and sets its status.
//!
//! The bindings leave both opaque, so their fields are taken from where the NVMe specification puts them.

use spdk_sys as sys;

const FLUSH: u8 = 0x00;
const WRITE: u8 = 0x01;
/// Write, Write Uncorrectable, Write Zeroes, Dataset Management and Copy.
const CHANGES: [u8; 5] = [WRITE, 0x04, 0x08, 0x09, 0x19];
const FABRICS: u8 = 0x7f;
/// The kind of a fabrics command, at the start of its second dword.
const CONNECT: u8 = 0x01;
/// Force Unit Access, in the 12th dword of a write.
const FUA_BIT: u32 = 1 << 30;

/// The status field of a completion, for an internal error.
pub(crate) const INTERNAL_ERROR: u16 = 0x06 << 1;
/// In the same field.
pub(crate) const DO_NOT_RETRY: u16 = 1 << 15;

/// A command's place in a fused compare and write.
#[derive(PartialEq)]
pub(crate) enum Fused {
    No,
    First,
    Second,
}

#[derive(Clone, Copy)]
pub(crate) struct HostCommand(*mut sys::spdk_nvmf_request);

impl HostCommand {
    /// # Safety
    /// The request must have its command, and must stay pending for as long as the result is used.
    #[inline]
    pub unsafe fn of(request: *mut sys::spdk_nvmf_request) -> Self {
        Self(request)
    }

    pub fn request(self) -> *mut sys::spdk_nvmf_request {
        self.0
    }

    #[inline]
    pub fn dword<const INDEX: usize>(self) -> u32 {
        const { assert!(INDEX < 16) };
        // SAFETY: the request is pending, and a command has 16 dwords.
        unsafe { (*self.0).cmd.cast::<u32>().add(INDEX).read_unaligned() }
    }

    pub fn set_dword<const INDEX: usize>(self, value: u32) {
        const { assert!(INDEX < 16) };
        // SAFETY: as in `dword`.
        unsafe { (*self.0).cmd.cast::<u32>().add(INDEX).write_unaligned(value) }
    }

    /// The subsystem of a command that came on a connected queue.
    pub fn subsystem(self) -> *mut sys::spdk_nvmf_subsystem {
        // SAFETY: a pending request keeps its queue and its controller.
        unsafe { sys::spdk_nvmf_ctrlr_get_subsystem((*(*self.0).qpair).ctrlr) }
    }

    /// The bdevs of that subsystem's namespaces. They stay while an admin command is pending, since a pause waits for
    /// it.
    pub fn bdevs(self) -> impl Iterator<Item = (u32, *mut sys::spdk_bdev)> {
        let (subsystem, some) =
            (self.subsystem(), |it: *mut sys::spdk_nvmf_ns| (!it.is_null()).then_some(it));
        // SAFETY: the request keeps the subsystem, and its namespaces.
        unsafe {
            let next = move |last: &_| some(sys::spdk_nvmf_subsystem_get_next_ns(subsystem, *last));
            std::iter::successors(some(sys::spdk_nvmf_subsystem_get_first_ns(subsystem)), next)
                .map(|namespace| (sys::spdk_nvmf_ns_get_id(namespace), sys::spdk_nvmf_ns_get_bdev(namespace)))
        }
    }

    /// Puts `data` at the start of the command's buffer, as far as it fits.
    pub fn answer(self, data: &[u8]) {
        // SAFETY: the request is pending, and SPDK only reads the data.
        unsafe { sys::spdk_nvmf_request_copy_from_buf(self.0, data.as_ptr().cast_mut().cast(), data.len()) };
    }

    #[inline]
    pub fn opcode(self) -> u8 {
        self.dword::<0>() as u8
    }

    #[inline]
    pub fn is_connect(self) -> bool {
        self.opcode() == FABRICS && self.dword::<1>() as u8 == CONNECT
    }

    pub fn fused(self) -> Fused {
        match self.dword::<0>() >> 8 & 3 {
            1 => Fused::First,
            2 => Fused::Second,
            _ => Fused::No,
        }
    }

    /// Whether it changes data, if it is an I/O command.
    pub fn is_change(self) -> bool {
        CHANGES.contains(&self.opcode()) || self.fused() == Fused::First
    }

    /// Whether it asks for data to be made durable, if it is an I/O command.
    pub fn asks_for_durability(self) -> bool {
        self.opcode() == FLUSH || self.opcode() == WRITE && self.dword::<12>() & FUA_BIT != 0
    }

    /// `None` unless it is an I/O command for a namespace that exists.
    pub fn namespace(self) -> Option<*mut sys::spdk_nvmf_ns> {
        // SAFETY: a pending request keeps its queue, its controller and their subsystem.
        let namespace = unsafe {
            let queue = &*(*self.0).qpair;
            if queue.qid == 0 || queue.ctrlr.is_null() || self.opcode() == FABRICS {
                return None;
            }
            sys::spdk_nvmf_subsystem_get_ns(
                sys::spdk_nvmf_ctrlr_get_subsystem(queue.ctrlr),
                self.dword::<1>(),
            )
        };
        (!namespace.is_null()).then_some(namespace)
    }

    /// The status field of its completion, without the phase bit.
    #[inline]
    pub fn status(self) -> u16 {
        // SAFETY: the request is pending, and its completion ends with the status field.
        unsafe { (*self.0).rsp.cast::<u16>().add(7).read_unaligned() & !1 }
    }

    pub fn set_status(self, status: u16) {
        // SAFETY: as in `status`.
        unsafe { (*self.0).rsp.cast::<u16>().add(7).write_unaligned(status) };
    }
}
