//! A bdev module: the owner of bdevs and claims.

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;

use spdk_sys as sys;

use crate::Executor;

/// A module's name, and its hook into SPDK's shutdown.
pub trait ModuleHooks: 'static {
    /// The module's name.
    const NAME: &'static CStr;

    /// Runs on the application thread at shutdown. Once it ends, the bdev layer unregisters the
    /// remaining bdevs, from the top of each stack down.
    fn before_shutdown() -> impl Future<Output = ()>;
}

/// A registered module.
#[derive(Clone, Copy)]
pub struct Module(NonNull<sys::spdk_bdev_module>);

// SAFETY: the module lives for ever, and only SPDK looks behind the pointer.
unsafe impl Send for Module {}
// SAFETY: as above.
unsafe impl Sync for Module {}

impl Module {
    /// Adds a module to the bdev layer. Call it once, before the application starts.
    pub fn register<H: ModuleHooks>() -> Self {
        let module = NonNull::from(Box::leak(Box::new(sys::spdk_bdev_module {
            name: H::NAME.as_ptr(),
            module_init: Some(init),
            get_ctx_size: Some(context_bytes),
            fini_start: Some(before_shutdown::<H>),
            async_fini_start: true,
            ..Default::default()
        })));
        // SAFETY: the module is leaked, so it outlives the list.
        unsafe { sys::spdk_bdev_module_list_add(module.as_ptr()) };
        Self(module)
    }

    pub(crate) fn raw(self) -> *mut sys::spdk_bdev_module {
        self.0.as_ptr()
    }
}

extern "C" fn init() -> c_int {
    0
}

extern "C" fn context_bytes() -> c_int {
    size_of::<crate::request::Context>() as c_int
}

extern "C" fn before_shutdown<H: ModuleHooks>() {
    Executor::current().spawn(async {
        H::before_shutdown().await;
        crate::unregistering::close().await;
        // SAFETY: the bdev layer waits for exactly this call.
        unsafe { sys::spdk_bdev_module_fini_start_done() };
    });
}
