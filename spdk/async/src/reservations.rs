//! Stores the NVMe reservations that hosts ask to persist.
//!
//! SPDK rewrites a namespace's `ptpl_file` in place on a reactor, and never syncs it, so a kill can leave it
//! empty. Here the file has the same format, but is replaced on the thread for blocking jobs. The host's command
//! completes only once that is durable.
//!
//! A program that links SPDK statically can invoke [`persist_reservations`](crate::persist_reservations), give
//! the linker `--wrap` for the two functions that the macro names, and call [`install`].

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{fs, io};

use serde::{Deserialize, Serialize};
use spdk_sys as sys;
#[doc(hidden)]
pub use sys::spdk_nvmf_request as Request;
use uuid::Uuid;

use crate::host_command::{HostCommand, INTERNAL_ERROR};
use crate::{BdevInfo, Executor, admin, blocking, final_errors};

/// The opcodes of Reservation Register, Acquire and Release.
const CHANGES: [u8; 3] = [0x0d, 0x11, 0x15];

/// Where reservations are kept.
pub struct Store {
    /// The file for a bdev whose namespace is added without a `ptpl_file`; `None` if its reservations cannot
    /// persist.
    pub default_file: fn(&BdevInfo) -> Option<PathBuf>,
    /// Durably replaces a file, or removes it if there is no content. It may block.
    pub write: fn(&Path, Option<&[u8]>) -> io::Result<()>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    ptpl: bool,
    rtype: u8,
    crkey: u64,
    bdev_uuid: String,
    holder_uuid: String,
    registrants: Vec<Registrant>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Registrant {
    rkey: u64,
    host_uuid: String,
}

struct Namespace {
    file: PathBuf,
    /// The latest state, until the file has it.
    unsaved: Option<Saved>,
}

static STORE: OnceLock<Store> = OnceLock::new();

/// By the UUIDs of their bdevs. It is locked only for a lookup, and only for reservation commands.
fn namespaces() -> MutexGuard<'static, BTreeMap<Uuid, Namespace>> {
    static NAMESPACES: Mutex<BTreeMap<Uuid, Namespace>> = Mutex::new(BTreeMap::new());
    NAMESPACES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes over from SPDK's own code. Call it before SPDK starts.
pub fn install(store: Store) {
    STORE.get_or_init(|| store);
}

/// # Safety
/// `namespace` must have its bdev open.
unsafe fn uuid_of(namespace: *const sys::spdk_nvmf_ns) -> Uuid {
    // SAFETY: the caller vouches for the namespace, which SPDK only reads.
    Uuid::from_bytes(unsafe {
        (*sys::spdk_bdev_get_uuid(sys::spdk_nvmf_ns_get_bdev(namespace.cast_mut()))).u.raw
    })
}

fn text(field: &[c_char]) -> String {
    field.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte as u8)).collect()
}

fn set_text(field: &mut [c_char], text: &str) {
    let room = field.len() - 1;
    field[..room].iter_mut().zip(text.bytes()).for_each(|(to, byte)| *to = byte as c_char);
}

unsafe extern "C" fn can_persist(namespace: *const sys::spdk_nvmf_ns) -> bool {
    // SAFETY: SPDK passes an open namespace.
    namespaces().contains_key(&unsafe { uuid_of(namespace) })
}

unsafe extern "C" fn update(
    namespace: *const sys::spdk_nvmf_ns,
    info: *const sys::spdk_nvmf_reservation_info,
) -> c_int {
    // SAFETY: SPDK passes an open namespace and its state.
    let (uuid, info) = unsafe { (uuid_of(namespace), &*info) };
    let registrants = info.registrants.iter().take(info.num_regs.into());
    let saved = Saved {
        ptpl: info.ptpl_activated != 0,
        rtype: info.rtype,
        crkey: info.crkey,
        bdev_uuid: text(&info.bdev_uuid),
        holder_uuid: text(&info.holder_uuid),
        registrants: registrants
            .map(|host| Registrant { rkey: host.rkey, host_uuid: text(&host.host_uuid) })
            .collect(),
    };
    namespaces().entry(uuid).and_modify(|namespace| namespace.unsaved = Some(saved));
    0
}

/// It reads the file on the application thread, as SPDK's own code does: SPDK needs the answer at once.
unsafe extern "C" fn load(
    namespace: *const sys::spdk_nvmf_ns,
    info: *mut sys::spdk_nvmf_reservation_info,
) -> c_int {
    // SAFETY: SPDK passes an open namespace, and a zeroed state to fill in.
    let (uuid, info) = unsafe { (uuid_of(namespace), &mut *info) };
    let Some((file, unsaved)) = latest(uuid) else { return 0 };
    let saved = match unsaved.map_or_else(|| read(&file), Ok) {
        Ok(saved) if saved.registrants.len() <= info.registrants.len() => saved,
        outcome => {
            let cause = outcome.map_or_else(|error| error.to_string(), |_| "too many registrants".to_owned());
            log::error!("cannot read the reservations in {}: {cause}; mend or delete it", file.display());
            return -libc::EINVAL;
        }
    };
    (info.ptpl_activated, info.rtype, info.crkey) = (saved.ptpl.into(), saved.rtype, saved.crkey);
    set_text(&mut info.bdev_uuid, &saved.bdev_uuid);
    set_text(&mut info.holder_uuid, &saved.holder_uuid);
    info.num_regs = saved.registrants.len() as u8;
    for (to, registrant) in info.registrants.iter_mut().zip(&saved.registrants) {
        to.rkey = registrant.rkey;
        set_text(&mut to.host_uuid, &registrant.host_uuid);
    }
    0
}

fn latest(uuid: Uuid) -> Option<(PathBuf, Option<Saved>)> {
    namespaces().get(&uuid).map(|namespace| (namespace.file.clone(), namespace.unsaved.clone()))
}

fn read(file: &Path) -> io::Result<Saved> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match fs::read(file) {
        // SPDK's own code empties the file when a host turns persistence off.
        Ok(bytes) if bytes.is_empty() => Ok(Saved::default()),
        Ok(bytes) => Ok(serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&bytes))?),
        // A folder that this user cannot enter is treated like a missing one.
        Err(error)
            if matches!(error.kind(), NotFound | NotADirectory)
                || !file.exists() && error.kind() == io::ErrorKind::PermissionDenied =>
        {
            Ok(Saved::default())
        }
        Err(error) => Err(error),
    }
}

fn save(uuid: Uuid) -> io::Result<()> {
    let (Some((file, Some(saved))), Some(store)) = (latest(uuid), STORE.get()) else { return Ok(()) };
    let content = saved.ptpl.then(|| serde_json::to_vec(&saved)).transpose()?;
    (store.write)(&file, content.as_deref())
        .inspect_err(|error| log::error!("cannot store the reservations in {}: {error}", file.display()))?;
    namespaces().entry(uuid).and_modify(|namespace| drop(namespace.unsaved.take_if(|now| *now == saved)));
    Ok(())
}

/// Runs `add`, which adds the namespace, with the file of its reservations on record.
///
/// # Safety
/// The arguments must be those of a call that adds a namespace, on the application thread.
#[doc(hidden)]
pub unsafe fn around_add(bdev: *const c_char, file: *const c_char, add: impl FnOnce() -> u32) -> u32 {
    // SAFETY: the caller vouches for the strings, of which the second may be null.
    let (name, file) = unsafe { (CStr::from_ptr(bdev), (!file.is_null()).then(|| CStr::from_ptr(file))) };
    let (Some(store), Some(bdev)) = (STORE.get(), BdevInfo::find(&name.to_string_lossy())) else {
        return add();
    };
    let operations = sys::reservation_ops(can_persist, update, load);
    // SAFETY: SPDK copies the table.
    unsafe { sys::spdk_nvmf_set_custom_ns_reservation_ops(&raw const operations) };
    let file =
        file.map(|file| OsStr::from_bytes(file.to_bytes()).into()).or_else(|| (store.default_file)(&bdev));
    if file == latest(bdev.uuid).map(|(file, _)| file) {
        return add();
    }
    let set = |namespace| match namespace {
        Some(namespace) => namespaces().insert(bdev.uuid, namespace),
        None => namespaces().remove(&bdev.uuid),
    };
    let before = set(file.map(|file| Namespace { file, unsaved: None }));
    let number = add();
    if number == 0 {
        set(before);
    }
    number
}

/// Passes a request to `complete`, at once unless it has changed reservations that must be stored first.
///
/// # Safety
/// The request must be one that the target is completing.
#[doc(hidden)]
#[inline]
pub unsafe fn around_complete(
    request: *mut Request,
    complete: unsafe extern "C" fn(*mut Request) -> c_int,
) -> c_int {
    // SAFETY: the caller vouches for the request.
    unsafe {
        let command = HostCommand::of(request);
        final_errors::mark(command);
        admin::discovery::end(command);
        if CHANGES.contains(&command.opcode()) && complete_later(request, complete) {
            0
        } else {
            complete(request)
        }
    }
}

#[cold]
unsafe fn complete_later(
    request: *mut Request,
    complete: unsafe extern "C" fn(*mut Request) -> c_int,
) -> bool {
    // SAFETY: the request stays pending until it is passed to `complete`.
    let command = unsafe { HostCommand::of(request) };
    // SAFETY: a command that has started keeps its namespace.
    let Some(uuid) = command.namespace().map(|namespace| unsafe { uuid_of(namespace) }) else { return false };
    if !matches!(latest(uuid), Some((_, Some(_)))) {
        return false;
    }
    Executor::current().spawn(async move {
        let saved = blocking::run(move || save(uuid)).await;
        if saved.is_err() && command.status() == 0 {
            command.set_status(INTERNAL_ERROR);
        }
        // SAFETY: the request is still pending.
        unsafe { complete(request) };
    });
    true
}

/// Defines the wrappers of `spdk_nvmf_subsystem_add_ns_ext` and `spdk_nvmf_request_complete`. See
/// [the module](crate::reservations).
#[macro_export]
macro_rules! persist_reservations {
    () => {
        const _: () = {
            use std::ffi::{c_char, c_int};

            use $crate::reservations::{self, Request};
            use $crate::sys::{spdk_nvmf_ns_opts as Options, spdk_nvmf_subsystem as Subsystem};

            unsafe extern "C" {
                fn __real_spdk_nvmf_subsystem_add_ns_ext(
                    _: *mut Subsystem,
                    _: *const c_char,
                    _: *const Options,
                    _: usize,
                    _: *const c_char,
                ) -> u32;
                fn __real_spdk_nvmf_request_complete(_: *mut Request) -> c_int;
            }

            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_add_ns_ext,
                __real_spdk_nvmf_subsystem_add_ns_ext,
                __wrap_spdk_nvmf_subsystem_add_ns_ext
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_request_complete,
                __real_spdk_nvmf_request_complete,
                __wrap_spdk_nvmf_request_complete
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_add_ns_ext(
                subsystem: *mut Subsystem,
                bdev: *const c_char,
                options: *const Options,
                options_bytes: usize,
                file: *const c_char,
            ) -> u32 {
                // SAFETY: only SPDK's RPC handler calls this.
                unsafe {
                    reservations::around_add(bdev, file, || {
                        __real_spdk_nvmf_subsystem_add_ns_ext(subsystem, bdev, options, options_bytes, file)
                    })
                }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_request_complete(request: *mut Request) -> c_int {
                // SAFETY: only the target calls this.
                unsafe { reservations::around_complete(request, __real_spdk_nvmf_request_complete) }
            }
        };
    };
}
