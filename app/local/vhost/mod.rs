//! vhost-user-blk: serves a volume to one virtual machine at a time.
//!
//! Invariant: a connection is served only once all requests of the one before have ended.

mod block;
mod inflight;
mod queue;
mod ring;
mod session;
pub mod socket;
mod trouble;

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use async_spdk::blocking;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use self::session::Device;
use self::socket::Socket;
use super::lanes::Lanes;
use super::link::Link;
use crate::config::Vhost;

/// How often the socket's file is looked for.
const LOOK: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    device: Arc<Device>,
    /// Closing it ends the accepting thread.
    lifeline: UnixStream,
    accepting: JoinHandle<()>,
}

fn has_hung_up(stream: &UnixStream) -> bool {
    let mut watched = [PollFd::new(stream, PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

struct Connection {
    stream: Arc<UnixStream>,
    session: JoinHandle<()>,
}

impl Connection {
    fn start(stream: UnixStream, device: &Arc<Device>) -> io::Result<Self> {
        let stream = Arc::new(stream);
        let (theirs, device) = (Arc::clone(&stream), Arc::clone(device));
        let serve = move || {
            device.trouble.note_connection();
            device.trouble.note_end(session::serve(&theirs, &device).err());
            let _ = theirs.shutdown(Shutdown::Both);
        };
        Ok(Self { stream, session: blocking::spawn_thread("vhost-session", serve)? })
    }

    /// Returns once its running requests have completed.
    fn end(self) {
        let _ = self.stream.shutdown(Shutdown::Read);
        let _ = self.session.join();
    }
}

fn accept(vhost: &Vhost, mut socket: Socket, lifeline: &UnixStream, device: &Arc<Device>) {
    let mut current: Option<Connection> = None;
    while !has_hung_up(lifeline) {
        // A machine could not reconnect to a socket whose file somebody has removed.
        match (!socket.has_its_file()).then(|| Socket::bind(vhost)) {
            Some(Ok(new)) => socket = new,
            Some(Err(cause)) => device.trouble.note(format_args!("its file is gone: {cause:#}")),
            None => {}
        }
        let mut watched =
            [PollFd::new(&socket.listener, PollFlags::IN), PollFd::new(lifeline, PollFlags::RDHUP)];
        if poll(&mut watched, Some(&LOOK)).is_err() || watched[0].revents().is_empty() {
            continue;
        }
        let accepted = socket.listener.accept().and_then(|(stream, _)| {
            if current.as_ref().is_some_and(|it| !has_hung_up(&it.stream)) {
                return Err(io::Error::other("another is connected"));
            }
            current.take().into_iter().for_each(Connection::end);
            Connection::start(stream, device)
        });
        match accepted {
            Ok(connection) => current = Some(connection),
            Err(cause) => {
                device.trouble.note(format_args!("a virtual machine was refused: {cause}"));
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
        let (back_channel, trouble) = Default::default();
        let device = Arc::new(Device { link, lanes, back_channel, trouble });
        let start = move || {
            let (socket, (lifeline, its_end), shared) =
                (Socket::bind(&vhost)?, UnixStream::pair()?, Arc::clone(&device));
            let accepting =
                blocking::spawn_thread("vhost-accept", move || accept(&vhost, socket, &its_end, &shared))?;
            anyhow::Ok(Self { device, lifeline, accepting })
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
        self.device.trouble.current()
    }

    /// The machine's further requests wait until it can connect again.
    pub async fn end(self) {
        let _held = self.device.link.hold();
        let _ = self.lifeline.shutdown(Shutdown::Both);
        let _ = blocking::run_apart(move || Ok(self.accepting.join())).await;
    }
}
