//! Holds an NVMe reservation on a namespace, as its host. It is of the type Write Exclusive, and outlasts a power loss.

use crate::channel::{NvmeCommand, Verb};
use crate::{DmaMemory, IoError, Opener};

const REGISTER: u8 = 0x0d;
const REPORT: u8 = 0x0e;
const ACQUIRE: u8 = 0x11;

/// The actions of Register, and its flags.
const ADD_KEY: u32 = 0;
const REMOVE_KEY: u32 = 1;
const REPLACE_KEY: u32 = 2;
const IGNORE_KEY: u32 = 1 << 3;
const PERSIST: u32 = 3 << 30;
/// The action of Acquire that takes a reservation from its holder, and the type of reservation.
const PREEMPT_AND_ABORT: u32 = 2;
const WRITE_EXCLUSIVE: u32 = 1 << 8;

const REPORT_BYTES: usize = 4096;
/// With host identifiers of 128 bits, as on fabrics, the report's header and each registrant have this size.
const EXTENDED: u32 = 1;
const ENTRY_BYTES: usize = 64;

fn holder_in(report: &[u8]) -> Option<u64> {
    let registrants = u16::from_le_bytes(*report.get(5..)?.first_chunk()?);
    let mut entries = report.chunks_exact(ENTRY_BYTES).skip(1).take(registrants.into());
    Some(u64::from_le_bytes(*entries.find(|entry| entry[2] & 1 != 0)?[8..].first_chunk()?))
}

impl Opener {
    async fn run(&self, command: NvmeCommand, data: &[u8]) -> Result<DmaMemory, IoError> {
        let (channel, mut memory) =
            self.channel().zip(DmaMemory::zeroed(data.len())).ok_or(IoError::Failed)?;
        memory.copy_from_slice(data);
        let (memory, result) = channel.pass_through(Verb::NvmeIo, command, memory, 0..data.len()).await;
        result.map(|_| memory)
    }

    async fn send_keys(&self, opcode: u8, action: u32, keys: [u64; 2]) -> Result<(), IoError> {
        let keys = keys.map(u64::to_le_bytes);
        self.run(NvmeCommand::new(opcode, 0, &[action]), keys.as_flattened()).await.map(drop)
    }

    /// The key of the host that holds the namespace's reservation, if one does.
    pub async fn reservation_key(&self) -> Result<Option<u64>, IoError> {
        let command = NvmeCommand::new(REPORT, 0, &[REPORT_BYTES as u32 / 4 - 1, EXTENDED]);
        Ok(holder_in(&self.run(command, &[0; REPORT_BYTES]).await?))
    }

    /// Whether this host holds the reservation with `key`. It takes one that is free, if it is registered with that key.
    pub async fn holds_reservation(&self, key: u64) -> bool {
        self.send_keys(ACQUIRE, WRITE_EXCLUSIVE, [key, 0]).await.is_ok()
    }

    /// Takes the reservation with `key`, provided that its holder's key is still `held`. The two must differ.
    pub async fn reserve(&self, key: u64, held: Option<u64>) -> Result<(), IoError> {
        let register = || self.send_keys(REGISTER, ADD_KEY | PERSIST, [0, key]);
        if register().await.is_err() {
            // An earlier try may have left this host registered with another key.
            self.end_reservation().await?;
            register().await?;
        }
        if let Some(held) = held {
            // SPDK reports success even if no host has that key, so only the next command tells.
            _ = self.send_keys(ACQUIRE, PREEMPT_AND_ABORT | WRITE_EXCLUSIVE, [key, held]).await;
        }
        if self.holds_reservation(key).await {
            return Ok(());
        }
        self.end_reservation().await.and(Err(IoError::Failed))
    }

    /// Changes this host's key. It fails if another host has taken the reservation.
    pub async fn change_reservation_key(&self, old: u64, new: u64) -> Result<(), IoError> {
        self.send_keys(REGISTER, REPLACE_KEY, [old, new]).await
    }

    /// Ends this host's registration, and with it its reservation.
    pub async fn end_reservation(&self) -> Result<(), IoError> {
        self.send_keys(REGISTER, REMOVE_KEY | IGNORE_KEY, [0, 0]).await
    }
}
