//! One connection of QEMU, on a system thread of its own. Its messages set up the queues, which the reactors poll.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use futures_lite::future::block_on;
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send};
use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::*;
use vhost::vhost_user::{BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap};

use super::block::{self, MOST_QUEUES};
use super::inflight::Inflight;
use super::queue::{GuestQueue, Parts};
use super::ring::{Layout, MOST_DESCRIPTORS, Ring};
use super::trouble::Trouble;
use crate::local::lanes::Lanes;
use crate::local::link::Link;

/// What the connections to one socket share.
pub struct Device {
    pub link: Arc<Link>,
    pub lanes: Lanes<GuestQueue>,
    /// The socket for messages to QEMU.
    pub back_channel: arc_swap::ArcSwapOption<OwnedFd>,
    pub trouble: Trouble,
}

impl Device {
    /// Has QEMU read the size again. It does not block.
    pub fn announce_size(&self) {
        const VERSION: u32 = 1;
        let header = [BackendReq::CONFIG_CHANGE_MSG.into(), VERSION, 0].map(u32::to_ne_bytes);
        if let Some(socket) = &*self.back_channel.load() {
            let _ = send(socket, header.as_flattened(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        }
    }
}

/// What QEMU has said of a queue.
#[derive(Default)]
struct Setup {
    size: u16,
    /// Of its descriptors, its available ring and its used ring, in QEMU's address space.
    addresses: [u64; 3],
    base: u16,
    /// It starts once it has this.
    kick: Option<Arc<File>>,
    call: Option<Arc<File>>,
    is_disabled: bool,
}

struct Session {
    device: Arc<Device>,
    features: u64,
    memory: Arc<GuestMemoryMmap>,
    regions: Vec<VhostUserMemoryRegion>,
    inflight: Option<Arc<Inflight>>,
    queues: BTreeMap<u16, Setup>,
    /// The size that QEMU has got on this connection.
    announced_bytes: Option<u64>,
}

/// Returns when the connection has ended, and so have all of its requests.
pub fn serve(stream: &UnixStream, device: &Arc<Device>) -> io::Result<()> {
    let session = Session {
        device: Arc::clone(device),
        features: 0,
        memory: Arc::default(),
        regions: Vec::new(),
        inflight: None,
        queues: BTreeMap::new(),
        announced_bytes: None,
    };
    let mut handler = BackendReqHandler::from_stream(stream.try_clone()?, Arc::new(Mutex::new(session)));
    loop {
        if let Some(socket) = peek_at_back_channel(stream) {
            device.back_channel.store(Some(Arc::new(socket)));
        }
        match handler.handle_request() {
            Ok(()) | Err(Error::SocketRetry(_)) => {}
            Err(Error::Disconnected | Error::SocketBroken(_)) => return Ok(()),
            Err(Error::ReqHandlerError(error)) => return Err(error),
            Err(Error::InactiveOperation(_)) => {
                return Err(io::Error::other(
                    "its QEMU has missed a restart of the target, as old ones do while the machine is paused or \
                     boots; end that QEMU, and start it again",
                ));
            }
            Err(error) => return Err(io::Error::other(error)),
        }
    }
}

/// Waits for the next message, and copies its descriptor if that is the back channel. The `vhost` crate keeps it to
/// itself, and cannot announce a new size on it.
fn peek_at_back_channel(stream: &UnixStream) -> Option<OwnedFd> {
    let (mut request, mut room) = ([0; 4], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let (mut passed, flags) =
        (RecvAncillaryBuffer::new(&mut room), RecvFlags::PEEK | RecvFlags::CMSG_CLOEXEC);
    rustix::io::retry_on_intr(|| recvmsg(stream, &mut [IoSliceMut::new(&mut request)], &mut passed, flags))
        .ok()?;
    let RecvAncillaryMessage::ScmRights(mut descriptors) = passed.drain().next()? else { return None };
    descriptors.next().filter(|_| u32::from_ne_bytes(request) == u32::from(FrontendReq::SET_BACKEND_REQ_FD))
}

fn refusal(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::ReqHandlerError(io::Error::other(cause))
}

fn queue_number(index: impl Into<u32>) -> Result<u16> {
    let index = u16::try_from(index.into()).ok().filter(|index| *index < MOST_QUEUES);
    index.ok_or_else(|| refusal(format!("a device has at most {MOST_QUEUES} queues")))
}

impl Session {
    fn stop(&mut self, index: u16) -> &mut Setup {
        let setup = self.queues.entry(index).or_default();
        if setup.kick.is_some() {
            setup.base = block_on(self.device.lanes.remove(index, GuestQueue::leave)).unwrap_or(setup.base);
        }
        setup
    }

    fn guest_address(&self, address: u64) -> Result<u64> {
        let found = self.regions.iter().find_map(|region| {
            let offset =
                address.checked_sub(region.user_addr).filter(|offset| *offset < region.memory_size)?;
            Some(region.guest_phys_addr + offset)
        });
        found.ok_or_else(|| refusal("a queue is not in shared memory; give the machine's memory `share=on`"))
    }

    fn start_if_ready(&self, index: u16) -> Result<()> {
        let Some(&Setup { size, addresses, kick: Some(ref kick), ref call, is_disabled: false, .. }) =
            self.queues.get(&index)
        else {
            return Ok(());
        };
        if !size.is_power_of_two() || size > MOST_DESCRIPTORS {
            return Err(refusal(format!(
                "a queue's size must be a power of two, and at most {MOST_DESCRIPTORS}"
            )));
        }
        let [descriptors, available, used] = addresses.map(|address| self.guest_address(address));
        let layout = Layout { size, descriptors: descriptors?, available: available?, used: used? };
        let marks = match &self.inflight {
            Some(inflight) => inflight.marks(index, size),
            None => Inflight::make(1, size)
                .and_then(|(shape, file)| Inflight::open(&shape, file, self.device.link.identity.uuid))
                .map_err(Error::ReqHandlerError)?
                .marks(0, size),
        };
        let resumed = marks.and_then(|marks| Ring::resume(Arc::clone(&self.memory), layout, marks));
        let (ring, unanswered) = resumed.ok_or_else(|| refusal("a queue does not fit its memory"))?;
        let can_flush = self.features & block::FLUSH != 0;
        let parts = Parts { ring, unanswered, kick: Arc::clone(kick), call: call.clone(), can_flush };
        block_on(self.device.lanes.add(index, |lane| GuestQueue::new(lane, parts)))
            .map_err(Error::ReqHandlerError)?;
        self.device.trouble.note_running_queue();
        // QEMU does not ask again after a reconnect, and ignores the news while the device is stopped.
        if index == 0 && self.announced_bytes != Some(self.device.link.size_bytes()) {
            self.device.announce_size();
        }
        Ok(())
    }

    /// Changes a queue while it has no running request.
    fn change(&mut self, index: impl Into<u32>, change: impl FnOnce(&mut Setup)) -> Result<()> {
        let index = queue_number(index)?;
        change(self.stop(index));
        self.start_if_ready(index)
    }

    /// Changes what all queues depend on.
    fn change_all(&mut self, change: impl FnOnce(&mut Self)) -> Result<()> {
        let indexes: Vec<_> = self.queues.keys().copied().collect();
        indexes.iter().for_each(|&index| _ = self.stop(index));
        change(self);
        indexes.into_iter().try_for_each(|index| self.start_if_ready(index))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.reset_device();
        self.device.back_channel.store(None);
    }
}

/// Defines the handlers of the messages that belong to features which are not offered.
macro_rules! not_offered {
    ($($name:ident($($parameter:ty),*) -> $reply:ty;)+) => {
        $(fn $name(&mut self, $(_: $parameter),*) -> Result<$reply> {
            Err(Error::InvalidOperation(stringify!($name)))
        })+
    };
}

impl VhostUserBackendReqHandlerMut for Session {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn reset_owner(&mut self) -> Result<()> {
        self.reset_device()
    }

    fn reset_device(&mut self) -> Result<()> {
        self.change_all(|this| this.queues.clear())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(block::FEATURES | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits())
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        self.change_all(|this| this.features = features)
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        type Features = VhostUserProtocolFeatures;
        Ok(Features::MQ | Features::CONFIG | Features::BACKEND_REQ | Features::INFLIGHT_SHMFD)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MOST_QUEUES.into())
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        let mut mapped = Vec::new();
        for (region, file) in regions.iter().zip(files) {
            // Touching a mapping beyond its file would end the process.
            if file.metadata().map_err(Error::ReqHandlerError)?.len()
                < region.mmap_offset + region.memory_size
            {
                return Err(refusal("the machine's memory is larger than its file"));
            }
            let start = GuestAddress(region.guest_phys_addr);
            mapped.push((
                start,
                GuestRegionMmap::new(region.mmap_region(file)?, start).ok_or(Error::InvalidParam)?,
            ));
        }
        mapped.sort_by_key(|(start, _)| *start);
        let memory =
            GuestMemoryMmap::from_regions(mapped.into_iter().map(|(_, it)| it).collect()).map_err(refusal)?;
        self.change_all(|this| (this.memory, this.regions) = (Arc::new(memory), regions.to_vec()))
            .map(|()| None)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        self.change(index, |setup| setup.size = size.try_into().unwrap_or(0))
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _: u64,
    ) -> Result<()> {
        self.change(index, |setup| setup.addresses = [descriptors, available, used])
    }

    /// A queue starts where its used ring and its marks say. After a kill, QEMU does not know better.
    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.change(index, |setup| setup.base = base as u16)
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let setup = self.stop(queue_number(index)?);
        setup.kick = None;
        Ok(VhostUserVringState::new(index, setup.base.into()))
    }

    fn set_vring_kick(&mut self, index: u8, kick: Option<File>) -> Result<()> {
        let kick = kick.ok_or_else(|| refusal("a queue needs an eventfd for its kicks"))?;
        self.change(index, |setup| setup.kick = Some(Arc::new(kick)))
    }

    /// A guest that masks an interrupt causes this, so it must not wait for the running requests.
    fn set_vring_call(&mut self, index: u8, call: Option<File>) -> Result<()> {
        let (index, call) = (queue_number(index)?, call.map(Arc::new));
        call.iter().try_for_each(|call| fcntl_setfl(call, OFlags::NONBLOCK)).map_err(refusal)?;
        let setup = self.queues.entry(index).or_default();
        setup.call.clone_from(&call);
        if setup.kick.is_some() {
            block_on(self.device.lanes.visit(index, |queue| queue.set_call(call)));
        }
        Ok(())
    }

    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, is_enabled: bool) -> Result<()> {
        if self.queues.get(&queue_number(index)?).is_some_and(|setup| setup.is_disabled != is_enabled) {
            return Ok(());
        }
        self.change(index, |setup| setup.is_disabled = !is_enabled)
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        self.announced_bytes = Some(self.device.link.size_bytes());
        let space = block::config_of(&self.device.link).into_iter().chain(std::iter::repeat(0));
        Ok(space.skip(offset as usize).take(size as usize).collect())
    }

    fn get_inflight_fd(&mut self, shape: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        Inflight::make(shape.num_queues.min(MOST_QUEUES), shape.queue_size).map_err(Error::ReqHandlerError)
    }

    fn set_inflight_fd(&mut self, shape: &VhostUserInflight, file: File) -> Result<()> {
        let inflight =
            Inflight::open(shape, file, self.device.link.identity.uuid).map_err(Error::ReqHandlerError)?;
        self.change_all(|this| this.inflight = Some(inflight))
    }

    not_offered! {
        set_config(u32, &[u8], VhostUserConfigFlags) -> ();
        set_gpu_socket(GpuBackend) -> ();
        get_shared_object(VhostUserSharedMsg) -> File;
        get_max_mem_slots() -> u64;
        add_mem_region(&VhostUserSingleMemoryRegion, File, Option<bool>) -> Option<VhostUserMemoryRegionBase>;
        remove_mem_region(&VhostUserSingleMemoryRegion) -> ();
        set_device_state_fd(VhostTransferStateDirection, VhostTransferStatePhase, File) -> Option<File>;
        check_device_state() -> ();
        get_shmem_config() -> VhostUserShMemConfig;
        set_log_base(&VhostUserLog, File) -> ();
    }
}
