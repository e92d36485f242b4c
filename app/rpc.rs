//! A client of the target's JSON-RPC socket.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The socket that `rpc.py` uses too.
pub const DEFAULT_SOCKET: &str = "/var/tmp/spdk.sock";
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// A running target. Each call has a connection of its own, so the target may restart between two.
#[derive(Clone, Debug, clap::Args)]
pub struct Client {
    /// The target's RPC socket
    #[arg(short = 's', long, value_name = "PATH", env = "ZCACHE_RPC_SOCKET", default_value = DEFAULT_SOCKET)]
    rpc_socket: PathBuf,
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    message: String,
}

impl Client {
    pub fn new(rpc_socket: &Path) -> Self {
        Self { rpc_socket: rpc_socket.to_owned() }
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
        let socket = self.rpc_socket.display();
        let mut stream = UnixStream::connect(&self.rpc_socket).map_err(|error| match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                anyhow!("{socket} is open only to the user who runs the target")
            }
            _ => {
                anyhow!("no target answers at {socket}: {error}; start `zcache serve`, or give --rpc-socket")
            }
        })?;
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
            Some(refusal) => bail!(refusal.message),
            None => Ok(response.result),
        }
    }
}
