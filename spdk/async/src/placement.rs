//! NVMe's Flexible Data Placement (FDP).
//!
//! SPDK's NVMe bdev drops the placement handle of a plain write, so these writes are passed through.

use std::ops::Range;

use spdk_sys as sys;

use crate::channel::{NvmeCommand, Verb};
use crate::{BdevInfo, Channel, DmaMemory, Memory, Opener, TransferOperation};

const WRITE: u8 = 0x01;
const IO_MANAGEMENT_RECEIVE: u8 = 0x12;
const IO_MANAGEMENT_SEND: u8 = 0x1d;
const GET_LOG_PAGE: u8 = 0x02;
const IDENTIFY: u8 = 0x06;
const GET_FEATURES: u8 = 0x0a;
const DIRECTIVE_SEND: u8 = 0x19;
const DIRECTIVE_RECEIVE: u8 = 0x1a;

/// The bit of the controller's attributes, the feature, the log of configurations, and the type of directive.
const HAS_FDP: u32 = 1 << 19;
const FDP_FEATURE: u32 = 0x1d;
const CONFIGURATIONS: u32 = 0x20;
const DIRECTIVE: u32 = 2;
/// The first operation of each command: it reports or updates the handles, and lists or enables directives.
const FIRST_OPERATION: u32 = 1;
const ANSWER_BYTES: usize = 4096;
const LAST_DWORD: u32 = ANSWER_BYTES as u32 / 4 - 1;

/// The placement handles of a namespace.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Placement {
    /// What a write gives to name each.
    pub identifiers: Vec<u16>,
    /// The size of a reclaim unit.
    pub unit_bytes: u64,
    /// The longest write, since SPDK does not split one that is passed through.
    pub max_write_bytes: u64,
}

/// The little-endian number at `at`, or `None` past the end.
fn number(bytes: &[u8], at: usize, length: usize) -> Option<u64> {
    Some(bytes.get(at..at + length)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// From the log of configurations, which differ in length.
fn unit_bytes(log: &[u8], configuration: u64) -> Option<u64> {
    let start = (0..configuration).try_fold(16, |at, _| Some(at + number(log, at, 2)? as usize))?;
    number(log, start + 16, 8)
}

fn identifiers(status: &[u8]) -> Option<Vec<u16>> {
    let descriptors = status.get(16..)?.chunks_exact(32).take(number(status, 14, 2)? as usize);
    descriptors.map(|descriptor| Some(number(descriptor, 0, 2)? as u16)).collect()
}

impl Opener {
    /// `None` unless the bdev is an NVMe namespace whose writes can be placed. It enables the directive for that.
    pub async fn placement(&self, bdev: &BdevInfo) -> Option<Placement> {
        let (namespace, open) =
            (bdev.details["nvme"][0]["ns_data"]["id"].as_u64()? as u32, self.open.upgrade()?);
        // SAFETY: an open descriptor keeps its bdev registered, and these fields never change.
        let (attributes, max_write_bytes) = unsafe {
            let raw = sys::spdk_bdev_desc_get_bdev(open.raw);
            (sys::spdk_bdev_get_nvme_ctratt(raw).raw, (*raw).max_segment_size.into())
        };
        drop(open);
        let channel = (attributes & HAS_FDP != 0 && bdev.zoning.is_none()).then(|| self.channel())??;
        let ask = async |verb, opcode, namespace, arguments: &[u32], bytes| {
            let (command, memory) =
                (NvmeCommand::new(opcode, namespace, arguments), DmaMemory::zeroed(ANSWER_BYTES)?);
            let (answer, result) = channel.pass_through(verb, command, memory, 0..bytes).await;
            Some((answer, result.ok()?))
        };
        let (identity, _) = ask(Verb::NvmeAdmin, IDENTIFY, namespace, &[], ANSWER_BYTES).await?;
        let group = number(&identity, 102, 2)?.max(1) as u32;
        let (_, feature) = ask(Verb::NvmeAdmin, GET_FEATURES, 0, &[FDP_FEATURE, group], 0).await?;
        if feature & 1 == 0 {
            log::info!("'{}' has Flexible Data Placement, but that is turned off", bdev.name);
            return None;
        }
        let arguments = [CONFIGURATIONS | LAST_DWORD << 16, group << 16];
        let (log, _) = ask(Verb::NvmeAdmin, GET_LOG_PAGE, 0, &arguments, ANSWER_BYTES).await?;
        let arguments = [LAST_DWORD, FIRST_OPERATION];
        let (directives, _) =
            ask(Verb::NvmeAdmin, DIRECTIVE_RECEIVE, namespace, &arguments, ANSWER_BYTES).await?;
        if number(&directives, 32, 1)? & 1 << DIRECTIVE == 0 {
            ask(Verb::NvmeAdmin, DIRECTIVE_SEND, namespace, &[0, FIRST_OPERATION, DIRECTIVE << 8 | 1], 0)
                .await?;
        }
        let (status, _) =
            ask(Verb::NvmeIo, IO_MANAGEMENT_RECEIVE, 0, &[FIRST_OPERATION, LAST_DWORD], ANSWER_BYTES).await?;
        Some(Placement {
            identifiers: identifiers(&status)?,
            unit_bytes: unit_bytes(&log, feature >> 8 & 0xff)?,
            max_write_bytes,
        })
    }
}

impl<M: Memory> Channel<M> {
    /// Points the handle with this identifier to an empty reclaim unit. `None` if that fails.
    pub fn renew_unit(&self, identifier: u16) -> impl Future<Output = Option<()>> + use<M> {
        // This shares SPDK's channel, and takes another kind of memory.
        let channel = self.0.opener.channel();
        async move {
            let mut list = DmaMemory::zeroed(4)?;
            list[..2].copy_from_slice(&identifier.to_le_bytes());
            let command = NvmeCommand::new(IO_MANAGEMENT_SEND, 0, &[FIRST_OPERATION]);
            channel?.pass_through(Verb::NvmeIo, command, list, 0..4).await.1.ok().map(drop)
        }
    }

    /// Writes `range` of `memory`, which must be whole blocks, through the handle with this identifier.
    pub fn write_placed(
        &self,
        identifier: u16,
        offset: u64,
        memory: M,
        range: Range<usize>,
    ) -> TransferOperation<M> {
        let (block, blocks) = (offset >> self.0.block_shift, (range.len() >> self.0.block_shift) as u32);
        let length = blocks.saturating_sub(1) | DIRECTIVE << 20;
        let arguments = [block as u32, (block >> 32) as u32, length, u32::from(identifier) << 16];
        self.pass_through(Verb::NvmeIo, NvmeCommand::new(WRITE, 0, &arguments), memory, range)
    }
}
