//! A value for each SPDK thread that asks for one: SPDK's I/O devices and channels, with types.
//!
//! A channel's context holds a `Box<T>`. The value is dropped on its own thread, some time after
//! that thread's last reference has gone.

use std::ffi::{c_int, c_void};
use std::ops::Deref;
use std::ptr::NonNull;

use futures_channel::oneshot;
use spdk_sys as sys;

use crate::logging::c_text;

struct Registration<T> {
    make: Box<dyn Fn() -> Option<T> + Send + Sync>,
    /// Dropped with the registration, after the last channel, which wakes [`IoDevice::close`].
    _alive: oneshot::Sender<()>,
}

/// Makes a `T` on each thread that asks. Drop it on an SPDK thread.
pub struct IoDevice<T> {
    registration: NonNull<Registration<T>>,
    gone: Option<oneshot::Receiver<()>>,
}

// SAFETY: the registration is `Send` and `Sync`, and each `T` stays on the thread that made it.
unsafe impl<T> Send for IoDevice<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for IoDevice<T> {}

impl<T: 'static> IoDevice<T> {
    /// Registers a device. `make` runs on the asking thread, and may refuse.
    pub fn new(name: &str, make: impl Fn() -> Option<T> + Send + Sync + 'static) -> Self {
        let (alive, gone) = oneshot::channel();
        let registration =
            NonNull::from(Box::leak(Box::new(Registration { make: Box::new(make), _alive: alive })));
        // SAFETY: the address is unique, and stays valid until `unregistered`; SPDK copies the name.
        unsafe {
            sys::spdk_io_device_register(
                registration.as_ptr().cast(),
                Some(create::<T>),
                Some(destroy::<T>),
                size_of::<*mut T>() as u32,
                c_text(name).as_ptr(),
            );
        }
        Self { registration, gone: Some(gone) }
    }

    /// This thread's value, made if need be.
    pub fn local(&self) -> Option<Local<T>> {
        let channel = NonNull::new(self.raw_channel())?;
        // SAFETY: the channel is this device's, and `Local` holds the reference to it.
        Some(Local { channel, value: NonNull::from(unsafe { Self::value(channel.as_ptr()) }) })
    }

    /// Unregisters the device, and waits until every thread's value is dropped.
    pub async fn close(mut self) {
        let gone = self.gone.take();
        drop(self);
        if let Some(gone) = gone {
            let _ = gone.await;
        }
    }

    /// A counted reference to this thread's channel, or null.
    pub(crate) fn raw_channel(&self) -> *mut sys::spdk_io_channel {
        // SAFETY: the device is registered.
        unsafe { sys::spdk_get_io_channel(self.registration.as_ptr().cast()) }
    }

    /// # Safety
    /// `channel` must be this thread's channel of an `IoDevice<T>`, and must outlive the result.
    #[inline]
    pub(crate) unsafe fn value<'a>(channel: *mut sys::spdk_io_channel) -> &'a T {
        // SAFETY: the context follows the channel, and `create` filled it.
        unsafe { &**channel.byte_add(sys::SPDK_IO_CHANNEL_STRUCT_SIZE as usize).cast::<*const T>() }
    }
}

impl<T> Drop for IoDevice<T> {
    fn drop(&mut self) {
        // SAFETY: the device is registered, and SPDK calls back after its last channel is destroyed.
        unsafe { sys::spdk_io_device_unregister(self.registration.as_ptr().cast(), Some(unregistered::<T>)) };
    }
}

unsafe extern "C" fn create<T>(registration: *mut c_void, context: *mut c_void) -> c_int {
    // SAFETY: the device's address is its registration.
    let Some(value) = (unsafe { &*registration.cast::<Registration<T>>() }.make)() else {
        return -libc::ENOMEM;
    };
    // SAFETY: the context has room for a pointer.
    unsafe { context.cast::<*mut T>().write(Box::into_raw(Box::new(value))) };
    0
}

unsafe extern "C" fn destroy<T>(_: *mut c_void, context: *mut c_void) {
    // SAFETY: `create` put a box there, and no reference to the channel is left.
    drop(unsafe { Box::from_raw(context.cast::<*mut T>().read()) });
}

unsafe extern "C" fn unregistered<T>(registration: *mut c_void) {
    // SAFETY: `new` leaked this box, and SPDK is done with it.
    drop(unsafe { Box::from_raw(registration.cast::<Registration<T>>()) });
}

/// A reference to this thread's value of an [`IoDevice`].
pub struct Local<T> {
    channel: NonNull<sys::spdk_io_channel>,
    value: NonNull<T>,
}

impl<T> Deref for Local<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the value lives as long as the channel, to which this holds a reference.
        unsafe { self.value.as_ref() }
    }
}

impl<T> Drop for Local<T> {
    fn drop(&mut self) {
        // SAFETY: this gives up its one reference, on the channel's thread.
        unsafe { sys::spdk_put_io_channel(self.channel.as_ptr()) };
    }
}
