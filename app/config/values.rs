//! Values that the config file and the command line spell alike.

use std::collections::BTreeSet;
use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use serde::{Serialize, Serializer};
use zcache_engine::size_schema;

use super::NvmeAddress;

/// A number of bytes, written like `8GiB` or `8G`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, JsonSchema)]
pub struct Size(#[schemars(schema_with = "bytes_schema")] pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        zcache_text::size::parse(text).map(Self).map_err(|error| error.to_string())
    }
}

/// A TCP address. A bare port means loopback, and a bare IP address means `PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, JsonSchema)]
pub struct Address<const PORT: u16>(#[schemars(schema_with = "address_schema")] pub SocketAddr);

impl<const PORT: u16> FromStr for Address<PORT> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let on_loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let address = (text.parse().ok())
            .or_else(|| text.parse().ok().map(|ip: IpAddr| SocketAddr::new(ip, PORT)))
            .or_else(|| text.parse().ok().map(on_loopback));
        address.filter(|address| address.port() != 0).map(Self).ok_or_else(|| {
            format!("`{text}` is no address: give an IP address, a port from 1 to 65535, or both, as in 127.0.0.1:{PORT}")
        })
    }
}

/// What carries NVMe-oF. It shows as nvme-cli spells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Fabric {
    Tcp,
    Rdma,
}

/// Where a subsystem listens: a TCP address, or one with `rdma://` before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, JsonSchema)]
#[schemars(with = "NvmeAddress")]
pub struct Listener {
    pub fabric: Fabric,
    pub address: SocketAddr,
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, address) = text.trim().split_once("://").unwrap_or(("tcp", text));
        let fabric = match &*scheme.to_lowercase() {
            "tcp" => Fabric::Tcp,
            "rdma" => Fabric::Rdma,
            _ => return Err(format!("`{scheme}` is no transport: write IP:PORT for TCP, or rdma://IP:PORT")),
        };
        let Address(address) = address.parse::<NvmeAddress>()?;
        if fabric == Fabric::Rdma && address.ip().is_loopback() {
            return Err(format!("`{text}` is on loopback: RDMA needs the IP address of an RDMA interface"));
        }
        Ok(Self { fabric, address })
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.fabric {
            Fabric::Tcp => write!(out, "{}", self.address),
            fabric => write!(out, "{fabric}://{}", self.address),
        }
    }
}

/// A set of CPU cores, written like `0,1` or `2-5`. Never empty.
#[derive(Clone, Debug, PartialEq, Eq, JsonSchema)]
pub struct Cores(#[schemars(schema_with = "cores_schema")] pub BTreeSet<usize>);

impl FromStr for Cores {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| {
            text.trim().parse::<usize>().ok().filter(|core| *core < rustix::thread::CpuSet::MAX_CPU)
        };
        let mut cores = BTreeSet::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (number(first), number(last)) {
                (Some(first), Some(last)) if first <= last => cores.extend(first..=last),
                _ => return Err(format!("`{text}` is no list of cores, such as 0,1 or 2-5")),
            }
        }
        Ok(Self(cores))
    }
}

impl Cores {
    /// Refuses a config file whose `cores` is a bit mask. YAML parses `0x3` as 3, which would be taken for
    /// core 3.
    pub(super) fn refuse_mask(file_text: &str) -> Result<(), String> {
        #[derive(serde::Deserialize)]
        struct AsWritten {
            cores: String,
        }
        serde_yaml::from_str(file_text).map_or(Ok(()), |AsWritten { cores }| cores.parse::<Self>().map(drop))
    }
}

/// A visitor that parses a `T` from text. Parsing inside the visitor gives an error the line of the value
/// itself.
struct Parsed<T>(&'static str, PhantomData<T>);

impl<'de, T: FromStr<Err = String>> Visitor<'de> for Parsed<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<T, A::Error> {
        let mut parts: Vec<String> = Vec::new();
        while let Some(part) = items.next_element()? {
            parts.push(part);
        }
        self.visit_str(&parts.join(","))
    }
}

/// As text, which is all that it is read from.
impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Parsed("a size, such as 8GiB", PhantomData))
    }
}

impl<'de, const PORT: u16> Deserialize<'de> for Address<PORT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Parsed("an address, written as IP:PORT", PhantomData))
    }
}

impl<'de> Deserialize<'de> for Listener {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Parsed("an address, written as IP:PORT", PhantomData))
    }
}

/// Reads a device's `offset`.
pub(super) fn offset<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<zcache_control::options::Offset>, D::Error> {
    deserializer.deserialize_str(Parsed("a size, or `bcache`", PhantomData)).map(Some)
}

impl<'de> Deserialize<'de> for Cores {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Parsed("a list of cores, such as [0, 1] or 2-5", PhantomData))
    }
}

fn bytes_schema(_: &mut SchemaGenerator) -> Schema {
    size_schema(&[])
}

pub(super) fn offset_schema(_: &mut SchemaGenerator) -> Schema {
    size_schema(&["bcache"])
}

fn address_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": ["string", "integer"], "minimum": 1, "maximum": u16::MAX})
}

fn cores_schema(_: &mut SchemaGenerator) -> Schema {
    let part = json_schema!({"type": ["string", "integer"], "minimum": 0, "pattern": "^[0-9, -]+$"});
    json_schema!({"anyOf": [part, {"type": "array", "items": part}]})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_fill_in_the_missing_half() {
        for (text, full) in [("80", "127.0.0.1:80"), ("10.0.0.1", "10.0.0.1:4420"), ("::1", "[::1]:4420")] {
            assert_eq!(text.parse::<Address<4420>>().unwrap().0.to_string(), full);
        }
        for text in ["0", "10.0.0.1:0", "host:80", "70000", ""] {
            assert!(text.parse::<Address<4420>>().unwrap_err().contains("is no address"));
        }
    }

    #[test]
    fn a_listener_names_its_transport() {
        for (text, full) in [
            ("80", "127.0.0.1:80"),
            ("tcp://[::1]:80", "[::1]:80"),
            (" RDMA://10.0.0.1", "rdma://10.0.0.1:4420"),
            ("rdma://[fd00::1]:5", "rdma://[fd00::1]:5"),
        ] {
            assert_eq!(text.parse::<Listener>().unwrap().to_string(), full);
        }
        for (text, cause) in
            [("fc://1", "no transport"), ("rdma://4420", "loopback"), ("rdma://", "no address")]
        {
            assert!(text.parse::<Listener>().unwrap_err().contains(cause));
        }
    }

    #[test]
    fn cores_take_lists_and_ranges() {
        assert_eq!("3, 0-1,1".parse(), Ok(Cores([0, 1, 3].into())));
        for text in ["", "2-1", "0x3", "0-99999999999"] {
            assert!(text.parse::<Cores>().unwrap_err().contains("no list of cores"));
        }
    }

    #[test]
    fn a_mask_in_a_file_is_not_taken_for_a_core() {
        for mask in ["0x3", "0b11", "0o3"] {
            let refusal = Cores::refuse_mask(&format!("memory: 1G\ncores: {mask}\n")).unwrap_err();
            assert!(refusal.starts_with(&format!("`{mask}` is no list of cores")));
        }
        for text in ["cores: 3", "cores: 2-5", "cores: [0, 1]", "memory: 1G"] {
            assert_eq!(Cores::refuse_mask(text), Ok(()));
        }
    }
}
