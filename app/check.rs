//! `zcache check`: a report on caches that are not being served.
//!
//! It runs a private target, so it reaches every kind of flash that `serve` does. Files and block
//! devices are opened read-only, and no volume is created.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use async_spdk::blocking;
use bdev_zcache::CheckResult;
use serde::{Deserialize, Serialize};
use serde_json::json;
use zcache_control::Refusal;
use zcache_engine::{OpenErrorKind, Report};
use zcache_text::size;

use crate::claim::Claims;
use crate::config::{Cache, Config, Device, Size};
use crate::keys::{Keys, Texts};
use crate::rpc::Client;
use crate::stats::blocks;
use crate::target::devices::Maker;
use crate::target::{self, Launch, Then};
use crate::{BLOCK_BYTES, table};

const DAMAGED_STATUS: u8 = 3;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if every cache is sound, 3 if one is damaged, 1 if one cannot be read."
)]
pub struct Args {
    /// The file or block device that holds the cache
    #[arg(required_unless_present = "config")]
    path: Option<PathBuf>,
    /// The capacity of its emulated zones, if it was served with zone_size
    #[arg(long, value_name = "SIZE", conflicts_with = "config")]
    zone_size: Option<Size>,
    /// Check each cache of this YAML file instead
    #[arg(short, long, value_name = "FILE", conflicts_with = "path")]
    config: Option<PathBuf>,
    /// Print a JSON array with an object for each cache
    #[arg(long)]
    json: bool,
}

/// What was found on one device: a report, or why there is none.
#[derive(Serialize)]
struct Finding {
    device: String,
    damaged: bool,
    #[serde(flatten)]
    report: Option<Report>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    if let Some(path) = args.path {
        let is_whole = args.zone_size.is_none_or(|size| size.0 > 0 && size.0.is_multiple_of(BLOCK_BYTES));
        ensure!(is_whole, "--zone-size must be a positive multiple of 4 KiB");
        // A cache in a file can be read with either block size. Use 512 bytes if the file's length is not a
        // multiple of 4 KiB.
        let is_odd = path.metadata().is_ok_and(|metadata| !metadata.len().is_multiple_of(BLOCK_BYTES));
        let block_size = is_odd.then_some(Size(512));
        let flash = Device { path: Some(path), zone_size: args.zone_size, block_size, ..Device::default() };
        config.caches.push(Cache { name: "flash".into(), flash, ..Cache::default() });
    }
    ensure!(!config.caches.is_empty(), "the file names no cache");

    let findings = examine(config)?;
    let text = match args.json {
        true => serde_json::to_string_pretty(&findings)?,
        false => findings.iter().map(describe).collect::<Vec<_>>().join("\n\n"),
    };
    writeln!(io::stdout(), "{text}")?;
    Ok(if findings.iter().any(|finding| finding.damaged) {
        DAMAGED_STATUS.into()
    } else if findings.iter().any(|finding| finding.error.is_some()) {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}

fn examine(config: Config) -> Result<Vec<Finding>> {
    let mut claims = Claims::default();
    for path in config.caches.iter().filter_map(|cache| cache.flash.path.as_ref()) {
        claims.take(path, false)?;
    }
    let texts = Texts::read(&config, |key| key.contains(".flash."))?;
    let uses_pci = config.caches.iter().any(|cache| cache.flash.pcie.is_some());
    let (launch, _folder) = Launch::private(uses_pci, config.hugepages)?;
    let examine = move |client: &Client| {
        let mut keys = Keys::default();
        keys.add(client, &texts)?;
        let maker = Maker::new(client, true);
        let findings = config.caches.iter().map(|cache| {
            let flash = maker.make(&cache.name, &cache.flash);
            Finding::new(&cache.flash, flash.and_then(|flash| inspect(client, &flash.bdev)))
        });
        Ok(findings.collect())
    };
    let work = async move |client| blocking::run_apart(move || Ok(examine(&client))).await?;
    target::run(launch, Then::Stop, work)?.context("interrupted")
}

/// The report on the cache of the bdev `flash`, or why the flash has no cache that can be read.
fn inspect(client: &Client, flash: &str) -> Result<CheckResult> {
    match client.call("bdev_zcache_check", json!({"cache_bdev": flash, "refusal_as_result": true}))? {
        result if CheckResult::deserialize(&result).is_ok() => Ok(serde_json::from_value(result)?),
        refusal => Err(Refusal::deserialize(refusal)?.into()),
    }
}

impl Finding {
    fn new(flash: &Device, outcome: Result<CheckResult>) -> Self {
        let device = flash.to_string();
        let (damaged, mut error) = match outcome {
            Ok(CheckResult::Report(report)) => {
                return Self {
                    device,
                    damaged: !report.damage.is_empty(),
                    report: Some(report),
                    error: None,
                };
            }
            Ok(CheckResult::Refused { refusal, message }) => (refusal == OpenErrorKind::Damaged, message),
            Err(error) => (false, format!("{error:#}")),
        };
        if flash.zone_size.is_none() && flash.path.is_some() {
            error += "; if it was served with zone_size, give that as --zone-size";
        }
        Self { device, damaged, report: None, error: Some(error) }
    }
}

fn describe(finding: &Finding) -> String {
    let mut lines = vec![table::printable(&finding.device)];
    lines.extend(finding.error.as_deref().map(table::printable));
    let Some(report) = &finding.report else { return lines.join("\n") };
    lines.push(format!(
        "Cache {}, format {}: {} zones of {}, {} left open.\n",
        report.cache_id,
        report.format_version,
        report.zones,
        blocks(report.zone_blocks.into()),
        report.open_zones
    ));
    let rows = report.volumes.iter().map(|volume| {
        let (cached, dirty) = (blocks(volume.cached_blocks), blocks(volume.dirty_blocks));
        [volume.name.clone(), size::format(volume.size_bytes), cached, dirty, volume.disk.clone()]
    });
    lines.push(table::render(["VOLUME", "SIZE", "CACHED", "DIRTY", "DISK"], rows) + "\n");
    lines.extend(report.damage.iter().map(|fault| table::printable(fault)));
    lines.push(match finding.damaged {
        true => format!(
            "Damaged: {} clean blocks, which the disks have too; {} dirty blocks; {} dirty blocks without an address.",
            report.damaged_clean_blocks, report.damaged_dirty_blocks, report.lost_dirty_blocks
        ),
        false => "No damage.".into(),
    });
    if report.volumes.iter().any(|volume| volume.dirty_blocks > 0) {
        lines.push(
            "A disk with dirty data is incomplete: serve the cache and detach it before any other use."
                .into(),
        );
    }
    lines.join("\n")
}
