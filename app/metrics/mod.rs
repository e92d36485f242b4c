//! The Prometheus endpoint. It runs on threads of its own, and asks the reactors through the RPC socket.
//!
//! A few threads each serve one request at a time, within limits of size and time.

mod catalog;
mod families;

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use prometheus::TextEncoder;
use serde_json::json;

use crate::config::MetricsAddress;
use crate::config::options::Options;
use crate::rpc::Client;
use crate::stats;

const THREADS: usize = 4;
const MOST_REQUEST_BYTES: usize = 8 << 10;
const MOST_HEADERS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A port that is bound. Dropping it ends its threads.
pub struct Endpoint {
    listener: TcpListener,
    address: MetricsAddress,
}

impl Endpoint {
    pub fn bind(address: MetricsAddress) -> Result<Self> {
        let listener =
            TcpListener::bind(address.0).with_context(|| format!("cannot serve metrics on {}", address.0))?;
        Ok(Self { listener, address })
    }

    pub fn url(&self) -> String {
        format!("http://{}/metrics", self.address.0)
    }

    /// Starts its threads, which inherit the caller's cores.
    pub fn serve(&self, client: &Client) -> Result<()> {
        for _ in 0..THREADS {
            let (listener, client) = (self.listener.try_clone()?, client.clone());
            thread::Builder::new().name("zcache-metrics".into()).spawn(move || {
                for stream in listener.incoming() {
                    match stream {
                        // An error affects only this one scrape, so it is ignored.
                        Ok(stream) => drop(answer(stream, &client)),
                        // The port was shut down.
                        Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                        Err(_) => thread::sleep(PAUSE_AFTER_ERROR),
                    }
                }
            })?;
        }
        Ok(())
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
    }
}

fn scrape(client: &Client) -> Result<String> {
    let volumes: Vec<Options> = client.query("bdev_zcache_get_stats", json!({}))?;
    let families = families::of(&volumes, &stats::faults(client)?, &stats::estimates(client)?);
    Ok(TextEncoder::new().encode_to_string(&families)?)
}

fn answer(mut stream: TcpStream, client: &Client) -> Result<()> {
    let (status, body) = match read_request(&mut stream) {
        Err(error) => ("400 Bad Request", format!("{error}\n")),
        Ok((method, _)) if method != "GET" => ("405 Method Not Allowed", "only GET is served\n".into()),
        Ok((_, path)) if path.split('?').next() != Some("/metrics") => {
            ("404 Not Found", "try /metrics\n".into())
        }
        Ok(_) => match scrape(client) {
            Ok(text) => ("200 OK", text),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream.write_all((head + &body).as_bytes())?)
}

/// The method and the path.
fn read_request(stream: &mut TcpStream) -> Result<(String, String)> {
    let deadline = Instant::now() + PATIENCE;
    let mut bytes = [0; MOST_REQUEST_BYTES];
    let mut filled = 0;
    loop {
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let count = stream.read(&mut bytes[filled..])?;
        ensure!(count > 0, "the request is cut short, or longer than {MOST_REQUEST_BYTES} bytes");
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..filled])?.is_complete() {
            return Ok((request.method.unwrap_or_default().into(), request.path.unwrap_or_default().into()));
        }
    }
}
