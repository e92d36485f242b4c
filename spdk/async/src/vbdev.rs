//! A bdev that Rust code serves.
//!
//! Invariant: a bdev's memory lives from its registration until its [`Destruction`] is dropped.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int, c_void};
use std::io;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::lock::Mutex;
use serde_json::Value;
use spdk_sys as sys;
use uuid::Uuid;

use crate::thread::{assert_app_thread, send};
use crate::unregistering::{self, Unregistering};
use crate::{Access, Descriptor, Executor, IoDevice, Module, Request, RequestKind, json, sleep, subsystems};

/// How long a reset waits for the requests in flight. It succeeds once they have ended.
const RESET_DRAIN_SECONDS: u16 = 30;

/// How often, and after what pause, a change of limits is tried again while SPDK is busy with another.
const LIMIT_RETRIES: u32 = 1000;
const LIMIT_RETRY_PAUSE: Duration = Duration::from_millis(1);
const LIMIT_KINDS: usize = sys::SPDK_BDEV_QOS_NUM_RATE_LIMIT_TYPES as usize;

/// What serves a bdev's requests.
pub trait Backend: Send + Sync + 'static {
    /// Its state on each thread that submits.
    type Channel: 'static;

    /// Makes the calling thread's state; `None` if that fails.
    fn open_channel(&self) -> Option<Self::Channel>;

    /// Serves a request. A read already has its data buffer.
    fn submit(channel: &Self::Channel, request: Request);

    /// Whether hosts may send this kind.
    fn supports(&self, kind: RequestKind) -> bool;

    /// The size of an aligned write that survives power loss whole or not at all, if that is more than a logical
    /// block. Hosts take it as the physical block size.
    fn physical_block_bytes(&self) -> Option<u32> {
        None
    }

    /// Its entry under `driver_specific` in `bdev_get_bdevs`.
    fn details(&self) -> Value;

    /// The RPC call, with `method` and `params`, that recreates the bdev in `load_config`.
    fn config(&self) -> Value;
}

/// The fixed properties of a bdev.
pub struct VbdevSpec<'a> {
    /// Its owner.
    pub module: Module,
    /// Its name.
    pub name: &'a str,
    /// What kind of bdev it is, for people.
    pub product: &'static CStr,
    /// Its identity for hosts.
    pub uuid: Uuid,
    /// The size of a logical block.
    pub block_bytes: u32,
    /// Its size.
    pub size_bytes: u64,
}

struct Node<B: Backend> {
    bdev: sys::spdk_bdev,
    table: sys::spdk_bdev_fn_table,
    name: CString,
    backend: Arc<B>,
    channels: Option<IoDevice<B::Channel>>,
    handle: Vbdev,
    destroyed: Option<oneshot::Sender<Destruction>>,
}

/// What the handles of one bdev share.
#[derive(Default)]
struct Shared {
    /// It is null once the bdev is being unregistered by a handle, or is gone.
    bdev: Cell<*mut sys::spdk_bdev>,
    /// It is held while SPDK changes the limits, and while the bdev is withdrawn.
    changing: Mutex<()>,
    unregistering: Cell<Option<Unregistering>>,
}

/// A registered bdev with a volatile write cache. Dropping this handle does not unregister it.
#[derive(Clone)]
pub struct Vbdev(Rc<Shared>);

impl Vbdev {
    /// Registers a bdev. The future ends when it has been unregistered, by anyone, and its last
    /// channel is dropped.
    ///
    /// # Panics
    /// Unless called on the application thread.
    pub fn register<B: Backend>(
        spec: &VbdevSpec,
        backend: Arc<B>,
    ) -> io::Result<(Self, impl Future<Output = Option<Destruction>> + use<B>)> {
        assert_app_thread();
        let name = CString::new(spec.name)?;
        let (destroyed, destruction) = oneshot::channel();
        let (handle, opener) = (Self(Rc::default()), Arc::clone(&backend));
        let node = Box::into_raw(Box::new(Node {
            bdev: sys::spdk_bdev {
                product_name: spec.product.as_ptr().cast_mut(),
                module: spec.module.raw(),
                blocklen: spec.block_bytes,
                phys_blocklen: backend.physical_block_bytes().unwrap_or(spec.block_bytes),
                blockcnt: spec.size_bytes / u64::from(spec.block_bytes),
                write_cache: 1,
                reset_io_drain_timeout: RESET_DRAIN_SECONDS,
                ..Default::default()
            },
            table: sys::spdk_bdev_fn_table {
                destruct: Some(destruct::<B>),
                submit_request: Some(submit::<B>),
                io_type_supported: Some(supports::<B>),
                get_io_channel: Some(channel::<B>),
                dump_info_json: Some(write_details::<B>),
                write_config_json: Some(write_config::<B>),
                ..Default::default()
            },
            name,
            backend,
            channels: Some(IoDevice::new(spec.name, move || opener.open_channel())),
            handle: handle.clone(),
            destroyed: Some(destroyed),
        }));
        // SAFETY: the node stays in place until `destruct` frees it, or until SPDK refuses it here.
        unsafe {
            let bdev = &raw mut (*node).bdev;
            (*bdev).ctxt = node.cast();
            (*bdev).name = (*node).name.as_ptr().cast_mut();
            (*bdev).fn_table = &raw const (*node).table;
            (*bdev).uuid.u.raw = spec.uuid.into_bytes();
            let code = sys::spdk_bdev_register(bdev);
            if code != 0 {
                // Free the node only if registration failed early. After a late failure SPDK has begun to
                // unregister the bdev, and `destruct` takes over the node.
                if (*bdev).internal.status <= sys::SPDK_BDEV_STATUS_READY {
                    drop(Box::from_raw(node));
                }
                return Err(io::Error::from_raw_os_error(-code));
            }
            handle.0.bdev.set(bdev);
        }
        Ok((handle, async { destruction.await.ok() }))
    }

    /// Tells the bdev's users to close it, and removes it once they have. Later calls do nothing.
    ///
    /// SPDK can crash if this overlaps another change to the bdev's subsystem; [`Self::withdraw`] avoids that.
    pub fn unregister(&self) {
        let bdev = self.0.bdev.take();
        if !bdev.is_null()
            && let Some(unregistering) = Unregistering::begin()
        {
            self.0.unregistering.set(Some(unregistering));
            // SAFETY: `destruct` clears the handle, so the bdev lives; this is the application thread.
            unsafe { sys::spdk_bdev_unregister(bdev, None, ptr::null_mut()) };
        }
    }

    /// Takes the bdev out of its NVMe-oF subsystem, and then starts to unregister it. It does nothing if the bdev
    /// is gone. Late in a shutdown, it leaves the bdev for the bdev layer to unregister.
    ///
    /// It waits for the bdev's requests, so the backend should fail them first. In a program without
    /// [`order_subsystem_changes`](crate::order_subsystem_changes), it only waits until no other bdev of this
    /// crate is being unregistered.
    pub async fn withdraw(&self) {
        let _changing = self.0.changing.lock().await;
        if subsystems::are_ordered() {
            // Requests that wait for a limit would hold up the subsystem. They only take longer if this fails.
            if self.is_limited() {
                let _ = self.set_limits([0; LIMIT_KINDS]).await;
            }
            subsystems::unexport(&self.0.bdev).await;
        } else if !self.0.bdev.get().is_null() {
            unregistering::until_none().await;
        }
        self.unregister();
    }

    /// Sets SPDK's limits on the bdev's requests and MiB in a second. 0 lifts a limit.
    pub async fn limit(&self, requests: u32, mib: u32) -> io::Result<()> {
        // The limits on reads alone and on writes alone stay as they are.
        let mut limits = [u64::MAX; LIMIT_KINDS];
        limits[sys::SPDK_BDEV_QOS_RW_IOPS_RATE_LIMIT as usize] = requests.into();
        limits[sys::SPDK_BDEV_QOS_RW_BPS_RATE_LIMIT as usize] = mib.into();
        let _changing = self.0.changing.lock().await;
        self.set_limits(limits).await
    }

    fn is_limited(&self) -> bool {
        let (bdev, mut limits) = (self.0.bdev.get(), [0; LIMIT_KINDS]);
        if !bdev.is_null() {
            // SAFETY: as in `unregister`, and the array has room for every kind of limit.
            unsafe { sys::spdk_bdev_get_qos_rate_limits(bdev, limits.as_mut_ptr()) };
        }
        limits != [0; LIMIT_KINDS]
    }

    async fn set_limits(&self, limits: [u64; LIMIT_KINDS]) -> io::Result<()> {
        unsafe extern "C" fn done(reply: *mut c_void, code: c_int) {
            // SAFETY: `set_limits` boxed the sender, and SPDK calls back once.
            let reply = unsafe { Box::from_raw(reply.cast::<oneshot::Sender<c_int>>()) };
            // SPDK still uses the bdev after this returns, perhaps on another core. The reply lets the caller close
            // the bdev, so it is sent afterwards.
            // SAFETY: SPDK calls back on a running SPDK thread.
            unsafe { send(sys::spdk_get_thread(), move || _ = reply.send(code)) };
        }

        let bdev = self.0.bdev.get();
        if bdev.is_null() {
            return Err(io::ErrorKind::NotFound.into());
        }
        // SAFETY: as in `unregister`.
        let name = unsafe { CStr::from_ptr((*bdev).name) }.to_string_lossy();
        // SPDK visits the bdev's channels, so the bdev must stay until it is done.
        let (open, _changes) = Descriptor::open(&name, Access::Read).map_err(io::Error::other)?;
        let mut retries = 0..LIMIT_RETRIES;
        loop {
            // SPDK overwrites the array.
            let mut limits = limits;
            let (reply, code) = oneshot::channel::<c_int>();
            // SAFETY: the bdev is open, and SPDK reads the limits before it returns.
            unsafe {
                sys::set_qos_rate_limits(
                    bdev,
                    limits.as_mut_ptr(),
                    Some(done),
                    Box::into_raw(Box::new(reply)).cast(),
                )
            };
            match -code.await.unwrap_or(-libc::EIO) {
                0 => return Ok(()),
                // SPDK is busy with this bdev's QoS. The open above causes that if the bdev has a limit and
                // no channel.
                libc::EAGAIN if retries.next().is_some() => sleep(LIMIT_RETRY_PAUSE).await,
                errno => return Err(io::Error::from_raw_os_error(errno)),
            }
            if self.0.bdev.get().is_null() || open.opener().is_removed() {
                return Err(io::ErrorKind::NotFound.into());
            }
        }
    }

    /// Like [`Self::grow`], at a time when no other change to the bdev's subsystem is under way.
    pub async fn announce_size(&self, size_bytes: u64) {
        subsystems::around_resize(&self.0.bdev, || self.grow(size_bytes)).await;
    }

    /// Announces a larger size at once.
    pub fn grow(&self, size_bytes: u64) {
        let bdev = self.0.bdev.get();
        if !bdev.is_null() {
            // SAFETY: as in `unregister`.
            unsafe { sys::spdk_bdev_notify_blockcnt_change(bdev, size_bytes / u64::from((*bdev).blocklen)) };
        }
    }
}

/// The last step of a bdev's removal. Whoever unregistered it, such as a shutdown, waits until this
/// is dropped.
pub struct Destruction {
    node: *mut c_void,
    finish: unsafe fn(*mut c_void),
}

impl Drop for Destruction {
    fn drop(&mut self) {
        // SAFETY: `destruct` paired the node with the function for its type.
        unsafe { (self.finish)(self.node) };
    }
}

unsafe extern "C" fn destruct<B: Backend>(context: *mut c_void) -> c_int {
    const FINISHES_LATER: c_int = 1;
    unsafe fn finish<B: Backend>(node: *mut c_void) {
        let node = node.cast::<Node<B>>();
        // SAFETY: SPDK waits for this call, and does not use the bdev after it.
        unsafe {
            sys::spdk_bdev_destruct_done(&raw mut (*node).bdev, 0);
            drop(Box::from_raw(node));
        }
    }
    // SAFETY: the context is the node, and nobody has the bdev open any more.
    let node = unsafe { &mut *context.cast::<Node<B>>() };
    node.handle.0.bdev.take();
    node.handle.0.unregistering.take();
    let (channels, destroyed) = (node.channels.take(), node.destroyed.take());
    let destruction = Destruction { node: context, finish: finish::<B> };
    Executor::current().spawn(async move {
        if let (Some(channels), Some(destroyed)) = (channels, destroyed) {
            channels.close().await;
            drop(destroyed.send(destruction));
        }
    });
    FINISHES_LATER
}

unsafe extern "C" fn submit<B: Backend>(channel: *mut sys::spdk_io_channel, io: *mut sys::spdk_bdev_io) {
    // SAFETY: SPDK passes a pending request with this thread's channel of the bdev.
    unsafe {
        // A reset gets here only if requests were still in flight after `RESET_DRAIN_SECONDS`. They cannot be
        // aborted, so the reset fails.
        let Some(kind) = RequestKind::of((*io).type_.into()) else {
            return sys::spdk_bdev_io_complete(io, sys::SPDK_BDEV_IO_STATUS_FAILED);
        };
        let params = &(*io).u.bdev;
        if kind == RequestKind::Read && (params.iovs.is_null() || (*params.iovs).iov_base.is_null()) {
            let bytes = params.num_blocks * u64::from((*(*io).bdev).blocklen);
            return sys::spdk_bdev_io_get_buf(io, Some(submit_with_memory::<B>), bytes);
        }
        B::submit(IoDevice::value(channel), Request::new(NonNull::new_unchecked(io), kind));
    }
}

unsafe extern "C" fn submit_with_memory<B: Backend>(
    channel: *mut sys::spdk_io_channel,
    io: *mut sys::spdk_bdev_io,
    has_memory: bool,
) {
    // SAFETY: as in `submit`, which sent only a read here.
    unsafe {
        if has_memory {
            B::submit(IoDevice::value(channel), Request::new(NonNull::new_unchecked(io), RequestKind::Read));
        } else {
            sys::spdk_bdev_io_complete(io, sys::SPDK_BDEV_IO_STATUS_FAILED);
        }
    }
}

/// # Safety
/// `context` must be that of a registered bdev with this backend, and must outlive the result.
unsafe fn backend<'a, B: Backend>(context: *mut c_void) -> &'a B {
    // SAFETY: the context is the node, whose backend never changes.
    unsafe { &(*context.cast::<Node<B>>()).backend }
}

unsafe extern "C" fn supports<B: Backend>(context: *mut c_void, io_type: sys::spdk_bdev_io_type) -> bool {
    // SAFETY: SPDK passes the bdev's context.
    let backend = unsafe { backend::<B>(context) };
    io_type == sys::SPDK_BDEV_IO_TYPE_RESET
        || RequestKind::of(io_type).is_some_and(|kind| backend.supports(kind))
}

unsafe extern "C" fn channel<B: Backend>(context: *mut c_void) -> *mut sys::spdk_io_channel {
    // SAFETY: SPDK passes the context of a bdev that is open, so `destruct` has not run.
    unsafe { &(*context.cast::<Node<B>>()).channels }.as_ref().map_or(ptr::null_mut(), IoDevice::raw_channel)
}

unsafe extern "C" fn write_details<B: Backend>(
    context: *mut c_void,
    writer: *mut sys::spdk_json_write_ctx,
) -> c_int {
    // SAFETY: SPDK passes the bdev's context, and a writer inside an object.
    unsafe {
        sys::spdk_json_write_name(writer, (*(*context.cast::<Node<B>>()).bdev.module).name);
        json::write(writer, &backend::<B>(context).details());
    }
    0
}

unsafe extern "C" fn write_config<B: Backend>(
    bdev: *mut sys::spdk_bdev,
    writer: *mut sys::spdk_json_write_ctx,
) {
    // SAFETY: SPDK passes a registered bdev of ours, and a writer inside an array.
    unsafe { json::write(writer, &backend::<B>((*bdev).ctxt).config()) };
}
