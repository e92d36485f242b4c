//! Lets a program steer SPDK's modules that stack on other bdevs.
//!
//! Left alone, raid and lvol read each new bdev, and take it if they find their metadata there. A program that links
//! SPDK statically can call [`install`], invoke [`steer_stacking`](crate::steer_stacking), and give the linker
//! `--wrap` for the three functions that the macro names.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;

use spdk_sys as sys;

use crate::logging::c_text;
use crate::thread::{assert_app_thread, on_app_thread};

/// The modules that look for their metadata.
const EXAMINERS: [&CStr; 2] = [c"raid", c"lvol"];

/// The module in whose name the NVMe-oF target claims a bdev.
pub const NAMESPACES: &str = "NVMe-oF Target";

type Examine = unsafe extern "C" fn(*mut sys::spdk_bdev);

/// Each takes the names of a module and of a bdev, and is called on the application thread.
pub struct Hooks {
    /// Whether the module may examine a new bdev.
    pub may_examine: fn(&str, &str) -> bool,
    /// The module is about to examine the bdev.
    pub before_examine: fn(&str, &str),
    /// The module has claimed the bdev, and has not yet used it.
    pub after_claim: fn(&str, &str),
}

/// Only a RAID that may be waiting for a member examines anything.
impl Default for Hooks {
    fn default() -> Self {
        Self {
            may_examine: |module, _| module == "raid" && has_raid(),
            before_examine: |_, _| {},
            after_claim: |_, _| {},
        }
    }
}

static HOOKS: OnceLock<(Hooks, [Option<Examine>; 2])> = OnceLock::new();

/// Call it before the application starts. Only the first call counts.
pub fn install(hooks: Hooks) {
    let filters: [Examine; 2] = [filter::<0>, filter::<1>];
    HOOKS.get_or_init(|| {
        // SAFETY: modules live for ever, and nothing uses them yet.
        let swap = |at: usize| unsafe {
            sys::spdk_bdev_module_list_find(EXAMINERS[at].as_ptr())
                .as_mut()?
                .examine_disk
                .replace(filters[at])
        };
        (hooks, std::array::from_fn(swap))
    });
}

/// Whether any raid bdev exists. One that lacks a member finds it only by examining it.
pub fn has_raid() -> bool {
    unsafe extern "C" {
        /// The first word of the list's head.
        static g_raid_bdev_list: *const c_void;
    }
    assert_app_thread();
    // SAFETY: only this thread changes the list.
    !unsafe { (&raw const g_raid_bdev_list).read_volatile() }.is_null()
}

/// Sets whether a bdev of this crate says that it has a write cache. Without one, each of its requests has FUA.
pub fn set_write_cache(bdev: &str, has_cache: bool) {
    assert_app_thread();
    // SAFETY: only this thread could destroy the bdev. Others may read the word meanwhile, and either value is right
    // for the requests of a user that is going.
    unsafe {
        let bdev = sys::spdk_bdev_get_by_name(c_text(bdev).as_ptr());
        if !bdev.is_null() {
            (&raw mut (*bdev).write_cache).write_volatile(has_cache.into());
        }
    }
}

/// # Safety
/// The text must be terminated.
unsafe fn text_of(name: *const c_char) -> String {
    // SAFETY: the caller vouches for it.
    unsafe { CStr::from_ptr(name) }.to_string_lossy().into_owned()
}

/// # Safety
/// `bdev` must be registered, and the module's count of actions must include this one.
unsafe fn examine(at: usize, bdev: *mut sys::spdk_bdev, is_asked_for: bool) {
    // SAFETY: the caller vouches for the bdev, and either call ends the action.
    unsafe {
        let (module, name) = (EXAMINERS[at].to_string_lossy(), text_of((*bdev).name));
        match HOOKS.get().and_then(|(hooks, originals)| Some((hooks, originals[at]?))) {
            Some((hooks, original)) if is_asked_for || (hooks.may_examine)(&module, &name) => {
                (hooks.before_examine)(&module, &name);
                original(bdev);
            }
            _ => sys::spdk_bdev_module_examine_done(sys::spdk_bdev_module_list_find(EXAMINERS[at].as_ptr())),
        }
    }
}

/// If it does not, SPDK examines only a bdev that the user has named.
fn examines_by_itself() -> bool {
    let mut options = sys::spdk_bdev_opts::default();
    // SAFETY: SPDK fills in no more than the given size.
    unsafe { sys::spdk_bdev_get_opts(&raw mut options, size_of::<sys::spdk_bdev_opts>()) };
    options.bdev_auto_examine
}

unsafe extern "C" fn filter<const AT: usize>(bdev: *mut sys::spdk_bdev) {
    // SAFETY: SPDK passes a registered bdev, and has counted the action.
    unsafe { examine(AT, bdev, !examines_by_itself()) };
}

/// Serves `bdev_examine`, which SPDK refuses while it examines by itself.
///
/// # Safety
/// `name` must be terminated.
#[doc(hidden)]
pub unsafe fn examine_by_name(
    name: *const c_char,
    real: unsafe extern "C" fn(*const c_char) -> c_int,
) -> c_int {
    // SAFETY: the caller vouches for the name. Only this thread could destroy the bdev, and a module's count has a lock.
    unsafe {
        if !examines_by_itself() || !on_app_thread() {
            return real(name);
        }
        let bdev = sys::spdk_bdev_get_by_name(name);
        if bdev.is_null() {
            return -libc::ENODEV;
        } else if (*bdev).internal.claim_type != sys::SPDK_BDEV_CLAIM_NONE {
            return -libc::EBUSY;
        }
        for (at, module) in EXAMINERS.iter().enumerate() {
            let module = sys::spdk_bdev_module_list_find(module.as_ptr());
            sys::spdk_spin_lock(&raw mut (*module).internal.spinlock);
            (*module).internal.action_in_progress += 1;
            sys::spdk_spin_unlock(&raw mut (*module).internal.spinlock);
            examine(at, bdev, true);
        }
    }
    0
}

/// # Safety
/// The module must just have asked for a claim on the bdev, which ended with `code`.
#[doc(hidden)]
pub unsafe fn note_claim(
    bdev: *mut sys::spdk_bdev,
    module: *mut sys::spdk_bdev_module,
    code: c_int,
) -> c_int {
    if let Some((hooks, _)) = HOOKS.get().filter(|_| code == 0 && on_app_thread()) {
        // SAFETY: the caller vouches for both, and their names are terminated.
        let (module, bdev) = unsafe { (text_of((*module).name), text_of((*bdev).name)) };
        (hooks.after_claim)(&module, &bdev);
    }
    code
}

/// Defines the wrappers of `spdk_bdev_examine`, `spdk_bdev_module_claim_bdev` and `spdk_bdev_module_claim_bdev_desc`.
/// See [the module](crate::stacking).
#[doc(hidden)]
#[macro_export]
macro_rules! steer_stacking {
    () => {
        const _: () = {
            use std::ffi::{c_char, c_int};

            use $crate::stacking;
            use $crate::sys::{
                self, spdk_bdev as Bdev, spdk_bdev_claim_opts as Options, spdk_bdev_claim_type as Kind,
                spdk_bdev_desc as Descriptor, spdk_bdev_module as Module,
            };

            unsafe extern "C" {
                fn __real_spdk_bdev_examine(_: *const c_char) -> c_int;
                fn __real_spdk_bdev_module_claim_bdev(
                    _: *mut Bdev,
                    _: *mut Descriptor,
                    _: *mut Module,
                ) -> c_int;
                fn __real_spdk_bdev_module_claim_bdev_desc(
                    _: *mut Descriptor,
                    _: Kind,
                    _: *mut Options,
                    _: *mut Module,
                ) -> c_int;
            }

            $crate::same_signature!(
                sys::spdk_bdev_examine,
                __real_spdk_bdev_examine,
                __wrap_spdk_bdev_examine
            );
            $crate::same_signature!(
                sys::spdk_bdev_module_claim_bdev,
                __real_spdk_bdev_module_claim_bdev,
                __wrap_spdk_bdev_module_claim_bdev
            );
            $crate::same_signature!(
                sys::spdk_bdev_module_claim_bdev_desc,
                __real_spdk_bdev_module_claim_bdev_desc,
                __wrap_spdk_bdev_module_claim_bdev_desc
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_bdev_examine(name: *const c_char) -> c_int {
                // SAFETY: this passes the call on.
                unsafe { stacking::examine_by_name(name, __real_spdk_bdev_examine) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_bdev_module_claim_bdev(
                bdev: *mut Bdev,
                descriptor: *mut Descriptor,
                module: *mut Module,
            ) -> c_int {
                // SAFETY: this passes the call on.
                unsafe {
                    stacking::note_claim(
                        bdev,
                        module,
                        __real_spdk_bdev_module_claim_bdev(bdev, descriptor, module),
                    )
                }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_bdev_module_claim_bdev_desc(
                descriptor: *mut Descriptor,
                kind: Kind,
                options: *mut Options,
                module: *mut Module,
            ) -> c_int {
                // SAFETY: this passes the call on, and a descriptor that has got a claim is open.
                unsafe {
                    match __real_spdk_bdev_module_claim_bdev_desc(descriptor, kind, options, module) {
                        0 => stacking::note_claim(sys::spdk_bdev_desc_get_bdev(descriptor), module, 0),
                        code => code,
                    }
                }
            }
        };
    };
}
