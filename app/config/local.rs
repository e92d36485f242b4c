//! The exports to this machine: vhost-user-blk sockets and ublk devices.

use std::fmt;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

/// The folder of the ublk devices' stable names.
pub const UBLK_LINKS: &str = "/dev/zcache";

/// A vhost-user-blk socket, for one virtual machine.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "`{volume: NAME, socket: PATH}`")]
pub struct Vhost {
    pub volume: String,
    pub socket: PathBuf,
    /// A group whose members may connect too, by its name or number.
    #[schemars(with = "Option<NameOrNumber>")]
    pub group: Option<String>,
}

/// A block device of this machine, at /dev/zcache/VOLUME.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "`{volume: NAME}`")]
pub struct Ublk {
    pub volume: String,
    /// The number in /dev/ublkbN. By default the kernel picks one.
    pub id: Option<u32>,
}

#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "only its schema is used")]
enum NameOrNumber {
    Name(String),
    Number(u32),
}

/// Either kind.
#[derive(Clone, Debug, PartialEq)]
pub enum Local {
    Vhost(Vhost),
    Ublk(Ublk),
}

impl Ublk {
    pub fn link(&self) -> PathBuf {
        Path::new(UBLK_LINKS).join(&self.volume)
    }
}

impl Local {
    pub fn volume(&self) -> &str {
        let (Self::Vhost(Vhost { volume, .. }) | Self::Ublk(Ublk { volume, .. })) = self;
        volume
    }

    /// Where its users find it.
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Vhost(vhost) => vhost.socket.clone(),
            Self::Ublk(ublk) => ublk.link(),
        }
    }
}

/// Every key but `volume` shows.
impl fmt::Display for Local {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Vhost(Vhost { socket, group, .. }) => {
                write!(out, "vhost socket {}", socket.display())?;
                group.iter().try_for_each(|group| write!(out, " for group {group}"))
            }
            Self::Ublk(ublk) => {
                write!(out, "ublk device {}", ublk.link().display())?;
                ublk.id.iter().try_for_each(|id| write!(out, " with id {id}"))
            }
        }
    }
}
