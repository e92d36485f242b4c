//! The devices that the target has opened for its config: their claims and their bdevs.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::live::Live;
use super::records::Seen;
use crate::claim::{self, Claims};
use crate::config::{Device, Source};
use crate::rpc::Client;
use crate::target::devices::{Made, Maker, bdev_names};
use crate::target::pcie;

pub struct Opened {
    /// The name that was asked for. It tells devices in memory apart.
    name: String,
    pub device: Device,
    made: Made,
}

impl Opened {
    pub fn bdev(&self) -> &str {
        &self.made.bdev
    }

    fn is_at(&self, name: &str, device: &Device) -> bool {
        match (&self.device.path, &device.path) {
            (Some(ours), Some(other)) => ours == other || claim::is_same(ours, other),
            _ if device.is_lasting() => self.device.is_same(device),
            _ => self.name == name && self.device.source() == device.source(),
        }
    }

    /// Whether it is this device, opened in the same way.
    pub fn serves(&self, name: &str, device: &Device) -> bool {
        let setup = |it: &Device| (it.block_size, it.unmap == Some(true), it.zone_size, it.nvme_tcp.clone());
        self.is_at(name, device) && setup(&self.device) == setup(device)
    }
}

pub enum Found {
    Bdev(String),
    /// It was served before, and is not there now. This says why.
    Missing(String),
}

pub struct Pool {
    client: Client,
    maker: Maker,
    claims: Claims,
    /// The paths of the JSON config, which stay claimed.
    reserved: Vec<PathBuf>,
    opened: Vec<Opened>,
}

/// Why a device that was served before is not there, if that can be told without SPDK.
pub fn absence(device: &Device) -> Option<String> {
    let cause = match device.source() {
        Source::Path(path) => claim::absence(path),
        Source::Pcie(address) => {
            (!pcie::is_present(address)).then(|| "this machine has no such PCI device".to_owned())
        }
        _ => None,
    };
    cause.filter(|_| Seen::of(device).is_some())
}

impl Pool {
    pub fn new(client: &Client) -> Self {
        let maker = Maker::new(client, false);
        Self {
            client: client.clone(),
            maker,
            claims: Claims::default(),
            reserved: Vec::new(),
            opened: Vec::new(),
        }
    }

    /// Claims a path for as long as the target runs.
    pub fn reserve(&mut self, path: PathBuf, to_write: bool) -> Result<()> {
        self.claims.take(&path, to_write)?;
        self.reserved.push(path);
        Ok(())
    }

    /// Claims a path that is about to be opened.
    pub fn claim(&mut self, path: &Path) -> Result<()> {
        self.claims.take(path, true)
    }

    pub fn find(&self, name: &str, device: &Device) -> Option<&Opened> {
        self.opened.iter().find(|opened| opened.serves(name, device))
    }

    pub fn with_bdev(&self, bdev: &str) -> Option<&Opened> {
        self.opened.iter().find(|opened| opened.bdev() == bdev)
    }

    pub fn bdevs(&self) -> Vec<String> {
        self.opened.iter().map(|opened| opened.bdev().to_owned()).collect()
    }

    /// Opens a device unless it is open. Its bdev gets `name`, with a number after it if that is taken.
    pub fn open(&mut self, name: &str, device: &Device, live: &Live) -> Result<Found> {
        if let Some(opened) = self.find(name, device) {
            return Ok(Found::Bdev(opened.bdev().to_owned()));
        }
        if let Some(other) = self.opened.iter().find(|opened| opened.is_at(name, device)) {
            let bdev = other.bdev().to_owned();
            ensure!(!live.uses(&bdev), "it is in use with other settings; changing those needs a restart");
            self.close(|opened| opened.bdev() == bdev);
        }
        if let Some(cause) = absence(device) {
            return Ok(Found::Missing(cause));
        }
        if let Some(path) =
            device.path.as_ref().filter(|path| !self.claims.holds(path) || self.reserved.contains(path))
        {
            self.claim(path)?;
        }
        let taken = [bdev_names(&self.client)?, self.maker.vanished.clone()].concat();
        let is_free = |name: &String| !taken.contains(name) && !taken.contains(&format!("{name}_base"));
        let mut names = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
        match self.maker.make(&names.find(is_free).unwrap_or_default(), device) {
            Ok(made) => {
                let bdev = made.bdev.clone();
                self.opened.push(Opened { name: name.to_owned(), device: device.clone(), made });
                Ok(Found::Bdev(bdev))
            }
            Err(error)
                if matches!(device.source(), Source::Remote(_) | Source::Bdev(_))
                    && Seen::of(device).is_some() =>
            {
                Ok(Found::Missing(format!("{error:#}")))
            }
            Err(error) => bail!(error),
        }
    }

    /// Deletes the bdevs of the devices that are `unwanted`, and ends every claim that no open device needs.
    pub fn close(&mut self, unwanted: impl Fn(&Opened) -> bool) {
        for opened in
            self.opened.extract_if(.., |opened| unwanted(opened)).collect::<Vec<_>>().into_iter().rev()
        {
            self.maker.unmake(opened.made);
        }
        let is_open =
            |path: &Path| self.opened.iter().any(|opened| opened.device.path.as_deref() == Some(path));
        self.claims.retain(|path| is_open(path) || self.reserved.iter().any(|reserved| reserved == path));
    }

    /// Closes the devices whose bdevs were removed, and the unused ones whose paths now lead elsewhere, so that they
    /// are opened afresh.
    pub fn close_outdated(&mut self, live: &Live) -> Result<()> {
        let mut current = bdev_names(&self.client)?;
        for opened in self.opened.iter().filter(|opened| !live.uses(opened.bdev())) {
            if opened.device.path.as_ref().is_some_and(|path| !self.claims.holds(path)) {
                current.retain(|bdev| bdev != opened.bdev());
            }
        }
        self.close(|opened| !current.contains(&opened.made.bdev));
        Ok(())
    }
}
