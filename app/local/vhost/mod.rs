//! vhost-user-blk: serves a volume to one virtual machine at a time.
//!
//! Invariant: a connection is served only once all requests of the one before have ended.

mod block;
mod inflight;
mod queue;
mod ring;
mod session;
pub mod socket;

use std::io;
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use async_spdk::blocking;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use self::session::Device;
use self::socket::Socket;
use super::lanes::Lanes;
use super::link::Link;
use crate::config::Vhost;

/// How long a refused connection counts as a fault. QEMU tries again each second.
const REFUSAL_LASTS: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type LatestRefusal = Mutex<Option<(Instant, String)>>;

pub struct Server {
    device: Arc<Device>,
    /// A copy, by which the accepting thread is woken.
    listener: UnixListener,
    accepting: JoinHandle<()>,
    refusal: Arc<LatestRefusal>,
}

fn has_hung_up(socket: impl std::os::fd::AsFd) -> bool {
    let mut watched = [PollFd::new(&socket, PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

fn note(refusal: &LatestRefusal, cause: impl ToString) {
    *refusal.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), cause.to_string()));
}

struct Connection {
    stream: Arc<UnixStream>,
    session: JoinHandle<()>,
}

impl Connection {
    fn start(stream: UnixStream, device: &Arc<Device>, refusal: &Arc<LatestRefusal>) -> io::Result<Self> {
        let stream = Arc::new(stream);
        let (theirs, device, refusal) = (Arc::clone(&stream), Arc::clone(device), Arc::clone(refusal));
        let serve = move || {
            if let Err(cause) = session::serve(&theirs, &device) {
                note(&refusal, format_args!("a virtual machine was refused: {cause}"));
            }
            let _ = theirs.shutdown(Shutdown::Both);
        };
        Ok(Self { stream, session: blocking::spawn_thread("vhost-session", serve)? })
    }

    /// QEMU sees the end only after the last completion, so it need not repeat any request.
    fn end(self) {
        let _ = self.stream.shutdown(Shutdown::Read);
        let _ = self.session.join();
    }
}

fn accept(socket: Socket, device: &Arc<Device>, refusal: &Arc<LatestRefusal>) {
    let mut current: Option<Connection> = None;
    while !has_hung_up(&socket.listener) {
        let accepted = socket.listener.accept().and_then(|(stream, _)| {
            if current.as_ref().is_some_and(|it| !has_hung_up(&it.stream)) {
                return Err(io::Error::other("another is connected"));
            }
            current.take().into_iter().for_each(Connection::end);
            Connection::start(stream, device, refusal)
        });
        match accepted {
            Ok(connection) => current = Some(connection),
            Err(_) if has_hung_up(&socket.listener) => {}
            Err(cause) => {
                note(refusal, format_args!("a virtual machine was refused: {cause}"));
                thread::sleep(ACCEPT_PAUSE);
            }
        }
    }
    drop(socket);
    current.into_iter().for_each(Connection::end);
}

impl Server {
    pub async fn start(vhost: Vhost, link: &Arc<Link>) -> Result<Self> {
        let (link, lanes) = (Arc::clone(link), Lanes::start(link).await?);
        let device = Arc::new(Device { link, lanes, back_channel: Default::default() });
        let start = move || {
            let (socket, refusal) = (Socket::bind(&vhost)?, Arc::default());
            let (listener, theirs) =
                (socket.listener.try_clone()?, (Arc::clone(&device), Arc::clone(&refusal)));
            let accepting =
                blocking::spawn_thread("vhost-accept", move || accept(socket, &theirs.0, &theirs.1))?;
            anyhow::Ok(Self { device, listener, accepting, refusal })
        };
        blocking::run_apart(|| Ok(start())).await?
    }

    pub async fn drain(&self) {
        self.device.lanes.drain().await;
    }

    pub fn announce_size(&self) {
        self.device.announce_size();
    }

    pub fn fault(&self) -> Option<String> {
        let latest = self.refusal.lock().unwrap_or_else(PoisonError::into_inner).clone();
        latest.filter(|(time, _)| time.elapsed() < REFUSAL_LASTS).map(|(_, cause)| cause)
    }

    /// The machine's further requests wait until it can connect again.
    pub async fn end(self) {
        self.device.link.holds.fetch_add(1, SeqCst);
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
        let _ = blocking::run_apart(move || Ok(self.accepting.join())).await;
    }
}
