//! `zcache take-over`: takes the fenced devices of a config from the target that has them.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use async_spdk::blocking;
use bdev_zcache::internal::{Estate, Seizure, take_over};
use zcache_control::Role;

use crate::config::Config;
use crate::keys::{Keys, Texts};
use crate::rpc::Client;
use crate::table;
use crate::target::devices::Maker;
use crate::target::{self, Launch, Then};

#[derive(clap::Args)]
#[command(after_help = "Run it before `zcache serve`, as the same user and with the same state folder.")]
pub struct Args {
    /// The YAML file that this machine is going to serve
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Take a disk even if its dirty data is out of reach
    #[arg(long)]
    force: bool,
    /// Leave the devices without a reservation, to stop using `fence`
    #[arg(long, conflicts_with = "force")]
    release: bool,
}

/// Makes the bdevs of the fenced devices. Their connections need the keys.
fn reach(config: &Config, texts: &Texts, client: &Client) -> Result<(Vec<Estate>, Keys)> {
    let mut keys = Keys::default();
    keys.add(client, texts)?;
    let maker = Maker::new(client, false);
    let flashes =
        config.caches.iter().map(|it| (Role::Flash, format!("the flash of {}", it.name), &it.flash));
    let volumes = config.caches.iter().flat_map(|cache| &cache.volumes);
    let disks = volumes.map(|it| (Role::Disk, format!("the disk of {}", it.name), &it.disk));
    let fenced = flashes.chain(disks).filter(|(.., device)| device.is_fenced());
    let mut estates = Vec::new();
    for ((role, place, device), number) in fenced.zip(1..) {
        match maker.make(&format!("device{number}"), device) {
            Ok(made) => estates.push(Estate { place, bdev: made.bdev, role }),
            Err(error) if role == Role::Flash => {
                eprintln!(
                    "zcache: warning: {place} is left as it is; run this again once it is back: {error:#}"
                );
            }
            Err(error) => return Err(error.context(place)),
        }
    }
    Ok((estates, keys))
}

pub fn run(args: Args) -> Result<()> {
    let config = Config::load(&args.config)?;
    ensure!(config.devices().any(|(_, device)| device.is_fenced()), "no device of the file has `fence`");
    let texts = Texts::read(&config, |key| key.contains(".nvme_tcp."))?;
    let seizure = match (args.release, args.force) {
        (true, _) => Seizure::Release,
        (_, true) => Seizure::Forced,
        _ => Seizure::Careful,
    };
    let (launch, _folder) = Launch::private(false, None)?;
    let work = async move |client| {
        let (estates, _keys) = blocking::run_apart(move || Ok(reach(&config, &texts, &client))).await??;
        Ok(take_over(&estates, seizure).await?)
    };
    for line in target::run(launch, Then::Stop, work)?.context("interrupted; run it again")? {
        writeln!(io::stdout(), "{}", table::printable(&line))?;
    }
    Ok(())
}
