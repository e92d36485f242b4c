//! A client of the target's JSON-RPC socket.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config::Config;

/// The socket that `rpc.py` uses too.
pub const DEFAULT_SOCKET: &str = "/var/tmp/spdk.sock";
/// JSON-RPC's code for it.
pub const METHOD_NOT_FOUND: i32 = -32601;
/// The file that the package's service is started with.
const PACKAGED_CONFIG: &str = "/etc/zcache/zcache.yaml";
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// A running target. Each call has a connection of its own, so the target may restart between two.
#[derive(Clone, Debug, clap::Args)]
pub struct Client {
    /// The target's RPC socket [default: /var/tmp/spdk.sock, or else the rpc_socket of /etc/zcache/zcache.yaml]
    #[arg(short = 's', long, value_name = "PATH", env = "ZCACHE_RPC_SOCKET")]
    rpc_socket: Option<PathBuf>,
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<Refused>,
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{message}")]
struct Refused {
    code: i32,
    message: String,
}

/// The code with which the target has refused a call, if that is what failed.
pub fn code_of(error: &anyhow::Error) -> Option<i32> {
    error.downcast_ref::<Refused>().map(|refused| refused.code)
}

/// The same, for a code that is a negated `errno`.
pub fn errno_of(error: &anyhow::Error) -> Option<Errno> {
    code_of(error).filter(|code| (-4095..0).contains(code)).map(|code| Errno::from_raw_os_error(-code))
}

fn connect(socket: &Path) -> Result<(UnixStream, PathBuf)> {
    let name = socket.display();
    UnixStream::connect(socket).map(|stream| (stream, socket.to_owned())).map_err(|error| {
        match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                anyhow!("{name} is open only to the user who runs the target")
            }
            _ => anyhow!("no target answers at {name}: {error}; start `zcache serve`, or give --rpc-socket"),
        }
    })
}

fn connect_by_default() -> Result<(UnixStream, PathBuf)> {
    let file = Path::new(PACKAGED_CONFIG);
    connect(Path::new(DEFAULT_SOCKET)).or_else(|error| match Config::load(file) {
        Ok(config) => config.rpc_socket.as_deref().map_or(Err(error), connect),
        Err(_) if file.try_exists().is_ok_and(|exists| !exists) => Err(error),
        Err(cause) => {
            bail!("{error}. The service's config may name another socket, but cannot be read: {cause:#}")
        }
    })
}

impl Client {
    pub fn new(rpc_socket: &Path) -> Self {
        Self { rpc_socket: Some(rpc_socket.to_owned()) }
    }

    /// The same, with `rpc_socket` unless it was given one.
    pub fn or(self, rpc_socket: Option<PathBuf>) -> Self {
        Self { rpc_socket: self.rpc_socket.or(rpc_socket) }
    }

    /// Calls a method that answers at once.
    pub fn query<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        let result = self.exchange(method, params, Some(QUERY_TIMEOUT))?;
        serde_json::from_value(result)
            .with_context(|| format!("the answer to {method} is not one of this version"))
    }

    /// Calls a method, and waits as long as it takes. Parameters that are null are left out.
    pub fn call(&self, method: &str, params: Value) -> Result<Value> {
        self.exchange(method, params, None)
    }

    fn exchange(&self, method: &str, mut params: Value, timeout: Option<Duration>) -> Result<Value> {
        let (mut stream, socket) = self.rpc_socket.as_deref().map_or_else(connect_by_default, connect)?;
        let socket = socket.display();
        stream.set_read_timeout(timeout)?;
        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if let Some(fields) = params.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
            if !fields.is_empty() {
                request["params"] = params;
            }
        }
        stream.write_all(request.to_string().as_bytes())?;
        let response =
            Response::deserialize(&mut serde_json::Deserializer::from_reader(BufReader::new(stream)))
                .map_err(|_| anyhow!("the target at {socket} did not answer {method}"))?;
        match response.error {
            Some(refused) => bail!(refused),
            None => Ok(response.result),
        }
    }
}
