//! What is wrong with a socket's machine, for the status.

use std::fmt::Display;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long a trouble counts after it last came up. QEMU tries again each second.
const LINGERS: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    latest: Option<(Instant, String)>,
    /// A connection has failed, and no queue has started since.
    is_unresolved: bool,
    is_connected: bool,
}

#[derive(Default)]
pub struct Trouble(Mutex<State>);

impl Trouble {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, cause: impl Display) {
        self.state().latest = Some((Instant::now(), cause.to_string()));
    }

    pub fn note_connection(&self) {
        self.state().is_connected = true;
    }

    pub fn note_end(&self, failure: Option<impl Display>) {
        self.state().is_connected = false;
        if let Some(cause) = failure {
            self.note(format_args!("a virtual machine was refused: {cause}"));
            self.state().is_unresolved = true;
        }
    }

    pub fn note_running_queue(&self) {
        self.state().is_unresolved = false;
    }

    /// A refused QEMU may connect again and then only wait, so its trouble lasts as long as that connection.
    pub fn current(&self) -> Option<String> {
        let State { latest, is_unresolved, is_connected } = &*self.state();
        latest
            .clone()
            .filter(|(time, _)| time.elapsed() < LINGERS || *is_unresolved && *is_connected)
            .map(|it| it.1)
    }
}
