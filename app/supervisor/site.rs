//! Opens and closes the devices of a config: their claims and their bdevs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::sync::Arc;

use async_spdk::BdevInfo;
use rustix::process::{Resource, getrlimit};
use serde_json::Value;
use zcache_control::fault::{Fault, FaultKind};
use zcache_control::{Presence, Refusal, RefusalKind, Role, Site, Spec};

use super::new_files::NewFile;
use super::{apart, plan};
use crate::claim::{self, Claims};
use crate::config::{Device, Size, Source};
use crate::rpc::Client;
use crate::target::devices::{Made, Maker};
use crate::target::{pcie, stacks};

/// The smallest flash that is sure to hold a cache.
const STAND_IN: Size = Size(16 << 20);
/// The most descriptors that one device takes, and those that devices leave for hosts, RPCs and the state folder.
const DEVICE_DESCRIPTORS: u64 = 4;
const SPARE_DESCRIPTORS: u64 = 32;

/// A device's bdevs, and the claim on its path.
type Claimed = (Made, Option<File>);

pub struct Devices {
    maker: Arc<Maker>,
    /// Those of the JSON config, which stay claimed.
    reserved: Arc<Claims>,
    /// By the name that their bdevs start with. A device is `None` while it opens or closes, and for ever if SPDK keeps
    /// that name.
    opened: RefCell<BTreeMap<String, Option<Claimed>>>,
    new_files: RefCell<Vec<NewFile>>,
    /// How many the process had without devices.
    first_descriptors: u64,
}

/// Why a device is not there, if that can be told without SPDK. It blocks.
pub fn absence(device: &Device) -> Option<String> {
    match device.source() {
        Source::Path(path) => claim::absence(path),
        Source::Pcie(address) => {
            (!pcie::is_present(address)).then(|| "this machine has no such PCI device".to_owned())
        }
        _ => None,
    }
}

fn device_of(spec: &Spec) -> Result<Device, Refusal> {
    Device::with_keys(&spec.keys).ok_or_else(|| RefusalKind::Parameter.because("the path is not UTF-8"))
}

/// Where the address of a device leads that has no path.
fn node_of(name: &str, device: &Device) -> String {
    match device.source() {
        Source::Bdev(bdev) => format!("bdev {}", BdevInfo::name_of(bdev).as_deref().unwrap_or(bdev)),
        _ if device.is_lasting() => device.address(),
        _ => format!("{name}: {}", device.address()),
    }
}

fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn open_descriptors() -> u64 {
    fs::read_dir("/proc/self/fd").map_or_else(|_| descriptor_limit(), |folder| folder.count() as u64)
}

fn lack_of_descriptors() -> String {
    format!(
        "the target is near its limit of {} open files; raise LimitNOFILE, or `ulimit -n`",
        descriptor_limit()
    )
}

/// Fails if a target with so many devices could not raise its limit on open files far enough.
pub fn check_descriptor_limit(devices: usize) -> anyhow::Result<()> {
    let needed = devices as u64 * DEVICE_DESCRIPTORS + 2 * SPARE_DESCRIPTORS;
    let most = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    anyhow::ensure!(
        needed <= most,
        "the config needs {needed} open files, but may have {most}; raise LimitNOFILE, or `ulimit -n`"
    );
    Ok(())
}

impl Devices {
    pub fn new(client: &Client, reserved: Claims) -> Self {
        Self {
            maker: Arc::new(Maker::new(client, false)),
            reserved: Arc::new(reserved),
            opened: RefCell::default(),
            new_files: RefCell::default(),
            first_descriptors: open_descriptors(),
        }
    }

    /// Takes `name`, with a number after it if a bdev has that.
    fn reserve(&self, name: &str) -> String {
        let mut opened = self.opened.borrow_mut();
        let is_taken = |name: &str| opened.contains_key(name) || BdevInfo::name_of(name).is_some();
        let mut names = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
        let name =
            names.find(|name| !is_taken(name) && !is_taken(&format!("{name}_base"))).unwrap_or_default();
        opened.insert(name.clone(), None);
        stacks::reserve(&name);
        name
    }

    /// A flash may take some of the spare ones, since no disk is of use without it.
    fn check_descriptors(&self, role: Role) -> Result<(), Refusal> {
        let spare = if role == Role::Flash { SPARE_DESCRIPTORS / 2 } else { SPARE_DESCRIPTORS };
        let devices = self.opened.borrow().len() as u64 + 1;
        match self.first_descriptors + devices * DEVICE_DESCRIPTORS + spare <= descriptor_limit() {
            true => Ok(()),
            false => Err(RefusalKind::NoMemory.because(lack_of_descriptors())),
        }
    }
}

impl Site for Devices {
    async fn find(&self, name: &str, spec: &Spec) -> Result<Presence, Refusal> {
        let device = device_of(spec)?;
        let node = node_of(name, &device);
        apart(RefusalKind::Unsuitable, move || {
            Ok(match (absence(&device), &device.path) {
                (Some(cause), _) => Presence::Absent { cause, can_make: device.to_create().is_some() },
                (None, path) => Presence::At(path.as_deref().and_then(claim::node_at).unwrap_or(node)),
            })
        })
        .await
    }

    async fn open(&self, role: Role, name: &str, spec: &Spec) -> Result<(String, String), Refusal> {
        let device = device_of(spec)?;
        self.check_descriptors(role)?;
        let (node, name) = (node_of(name, &device), self.reserve(name));
        // Nothing but a try tells whether these are there.
        let may_be_away = matches!(device.source(), Source::Remote(_) | Source::Bdev(_));
        let is_fenced = device.is_fenced();
        let (maker, reserved, bdev) = (Arc::clone(&self.maker), Arc::clone(&self.reserved), name.clone());
        let opened =
            apart(if may_be_away { RefusalKind::Missing } else { RefusalKind::Unsuitable }, move || {
                let device = if role == Role::Flash { device.into_flash() } else { device };
                let claim = device.path.as_ref().map(|path| reserved.open_another(path, true)).transpose()?;
                let node = claim.as_ref().and_then(claim::node_of).unwrap_or(node);
                let made = maker.make(&bdev, &device)?;
                // SPDK has opened the path anew.
                if device.path.as_deref().is_some_and(|path| claim::node_at(path).as_ref() != Some(&node)) {
                    maker.unmake(made);
                    return Err(RefusalKind::Missing
                        .because("it was replaced while it was being opened")
                        .into());
                }
                Ok((made, claim, node))
            });
        let (made, claim, node) =
            opened.await.inspect_err(|_| drop(self.opened.borrow_mut().remove(&name)))?;
        let bdev = made.bdev.clone();
        bdev_zcache::internal::set_fenced(&bdev, is_fenced);
        self.opened.borrow_mut().insert(name, Some((made, claim)));
        Ok((bdev, node))
    }

    async fn close(&self, bdev: &str) {
        let take = |(name, opened): (&String, &mut Option<(Made, _)>)| {
            Some((name.clone(), opened.take_if(|(made, _)| made.bdev == bdev)?))
        };
        let Some((name, (made, claim))) = self.opened.borrow_mut().iter_mut().find_map(take) else { return };
        let maker = Arc::clone(&self.maker);
        let closed = apart(RefusalKind::System, move || {
            let is_name_free = maker.unmake(made);
            // During a stop the bdev may still be open, and the claim must outlast it.
            if async_spdk::app::is_stopping() {
                std::mem::forget(claim);
            }
            Ok(is_name_free)
        });
        if closed.await == Ok(true) {
            self.opened.borrow_mut().remove(&name);
        }
    }

    async fn make(&self, spec: &Spec) -> Result<(), Refusal> {
        let Device { path: Some(path), create: Some(size), .. } = device_of(spec)? else { return Ok(()) };
        let file = apart(RefusalKind::Unsuitable, move || NewFile::create(path, size.0)).await?;
        let mut files = self.new_files.borrow_mut();
        files.retain(|earlier| earlier.path != file.path);
        files.push(file);
        Ok(())
    }

    async fn unmake(&self, spec: &Spec) {
        let path = device_of(spec).ok().and_then(|device| device.path);
        let file =
            self.new_files.borrow_mut().extract_if(.., |file| Some(&file.path) == path.as_ref()).last();
        // A signal that interrupts a start is no refusal, so the new files stay.
        if let Some(file) = file.filter(|_| !async_spdk::app::is_stopping()) {
            let _ = apart(RefusalKind::System, || file.remove()).await;
        }
    }

    fn spec_of(&self, keys: &Value) -> Option<Spec> {
        Device::with_keys(keys).as_ref().map(plan::spec)
    }

    fn stand_in(&self) -> Spec {
        plan::spec(&Device { malloc: Some(STAND_IN), ..Device::default() })
    }

    async fn shortages(&self) -> Vec<Fault> {
        let is_short = || Ok(open_descriptors() + SPARE_DESCRIPTORS / 8 > descriptor_limit());
        let fault =
            || Fault::new(FaultKind::OutOfResources, "", "descriptors".to_owned(), lack_of_descriptors());
        Vec::from_iter((apart(RefusalKind::System, is_short).await == Ok(true)).then(fault))
    }
}
