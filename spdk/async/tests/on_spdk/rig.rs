//! Bdevs whose behaviour a scenario scripts, and a count of heap allocations.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, LazyLock, OnceLock};

use async_spdk::*;
use serde_json::{Value, json};

/// The size of SPDK's pool of requests.
pub const SPDK_REQUESTS: usize = 511;

struct Counting;

thread_local!(pub static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

// SAFETY: it passes everything on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises carry over.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises carry over.
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Hooks;

impl ModuleHooks for Hooks {
    const NAME: &'static std::ffi::CStr = c"scripted";

    async fn before_shutdown() {}
}

pub fn module() -> Module {
    static MODULE: LazyLock<Module> = LazyLock::new(Module::register::<Hooks>);
    *MODULE
}

type Script = Box<dyn Fn(Request)>;

/// Carries a script to the one channel of its bdev.
struct Scripted(RefCell<Option<Script>>);

// SAFETY: the scenarios use a scripted bdev only on the application thread.
unsafe impl Send for Scripted {}
// SAFETY: as above.
unsafe impl Sync for Scripted {}

impl Backend for Scripted {
    type Channel = Script;

    fn open_channel(&self) -> Option<Script> {
        self.0.take()
    }

    fn submit(script: &Script, request: Request) {
        script(request);
    }

    fn supports(&self, _: RequestKind) -> bool {
        true
    }

    fn details(&self) -> Value {
        Value::Null
    }

    fn config(&self) -> Value {
        Value::Null
    }
}

/// Registers a bdev of 4 MiB that hands each request to `script`.
pub fn scripted(name: &str, script: impl Fn(Request) + 'static) -> Vbdev {
    let spec = VbdevSpec {
        module: module(),
        name,
        product: c"scripted",
        uuid: uuid::Uuid::nil(),
        block_bytes: 512,
        size_bytes: 4 << 20,
    };
    Vbdev::register(&spec, Arc::new(Scripted(RefCell::new(Some(Box::new(script)))))).unwrap().0
}

/// Registers a bdev that keeps its requests in the returned list.
pub fn stalled(name: &str) -> (Vbdev, Rc<RefCell<Vec<Request>>>) {
    let held = Rc::new(RefCell::new(Vec::new()));
    let list = Rc::clone(&held);
    (scripted(name, move |request| list.borrow_mut().push(request)), held)
}

/// A channel that alone keeps its bdev open.
pub fn open<M: Memory>(name: &str) -> Channel<M> {
    Descriptor::open(name, Access::Write).unwrap().0.opener().channel().unwrap()
}

pub fn filled(bytes: usize, byte_at: impl Fn(usize) -> u8) -> DmaMemory {
    let mut memory = DmaMemory::zeroed(bytes).unwrap();
    memory.iter_mut().enumerate().for_each(|(index, byte)| *byte = byte_at(index));
    memory
}

/// Lets every message and poller of this thread run many times.
pub async fn settle() {
    for _ in 0..200 {
        yield_now().await;
    }
}

pub fn status(success: bool) -> Status {
    if success { Status::Success } else { Status::Failed }
}

/// Where this process serves RPCs.
pub static RPC_SOCKET: OnceLock<PathBuf> = OnceLock::new();

/// Calls one of SPDK's methods, which must succeed.
pub async fn call(method: &'static str, params: Value) {
    let exchange = move || {
        let mut socket = UnixStream::connect(RPC_SOCKET.get().unwrap())?;
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        socket.write_all(request.to_string().as_bytes())?;
        let mut reply = String::new();
        BufReader::new(socket).read_line(&mut reply)?;
        Ok(serde_json::from_str::<Value>(&reply)?)
    };
    let reply = blocking::run_apart(exchange).await.unwrap();
    assert!(reply["error"].is_null(), "{method}: {reply}");
}
