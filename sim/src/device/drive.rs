//! One drive, flash or disk: its bytes, zones, faults and counters.
//!
//! An operation is submitted, begins some time later and ends later still. An append gets its place
//! when it begins. Part of the data moves at the beginning and the rest at the end, so concurrent
//! operations can see each other half done.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use zcache_engine::{DeviceError, FlashInfo, ReclaimUnits, ZoneCondition, ZonedInfo};

use super::Crash;
use super::faults::{Fate, Faults};
use super::firmware::Firmware;
use super::medium::{Completed, Medium, OperationId, Survival};
use super::request::{Operation, Request};
use super::rules::broken_rule;
use super::shape::Shape;
use super::zones::Zones;

/// What a drive has been asked to do.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// Bytes of reads.
    pub read_bytes: u64,
    /// Bytes of writes and appends.
    pub write_bytes: u64,
    /// Operations other than reads.
    pub changes: u64,
    /// Those of them that were flushes.
    pub flushes: u64,
    /// Appends that were sent a second time.
    pub repeats: u64,
    /// Operations that failed or reported a wrong address.
    pub faults: u64,
    /// Whether the latest flush was one of them.
    pub last_flush_failed: bool,
    /// Every request in order of submission, while this is `Some`.
    pub log: Option<Vec<Request>>,
}

/// An operation between its submission and its end.
pub(super) struct InFlight {
    id: OperationId,
    request: Request,
    /// `None` until it begins.
    fate: Option<Fate>,
    /// Where its data goes.
    offset: u64,
    moved_bytes: usize,
    completed: Completed,
}

/// A simulated drive. A clone is a snapshot.
#[derive(Clone)]
pub struct Drive {
    /// What goes wrong from now on.
    pub faults: Faults,
    /// What it has been asked to do.
    pub traffic: Traffic,
    pub(super) firmware: Option<Firmware>,
    shape: Shape,
    medium: Medium,
    zones: Option<Zones>,
    rng: Rng,
    next_id: OperationId,
    in_flight: Vec<(OperationId, Request)>,
    busy_until_ns: u64,
    reset_delay_ns: u64,
    /// A finish or a reset has failed, so this process cannot know how many zones are active.
    active_in_doubt: bool,
    /// An append was repeated, so this process cannot know how much room a zone has either.
    room_in_doubt: bool,
}

/// A drive that several cores use.
#[derive(Clone)]
pub struct SharedDrive {
    name: Arc<str>,
    drive: Arc<Mutex<Drive>>,
}

impl SharedDrive {
    /// A blank drive.
    pub fn new(name: &str, shape: Shape, seed: u64) -> Self {
        let drive = Drive {
            faults: Faults::default(),
            traffic: Traffic::default(),
            firmware: None,
            medium: Medium::new(shape.size_bytes),
            zones: shape.zoning.map(|zoning| Zones::new(zoning, shape.size_bytes)),
            shape,
            rng: Rng::with_seed(seed),
            next_id: 0,
            in_flight: Vec::new(),
            busy_until_ns: 0,
            reset_delay_ns: 0,
            active_in_doubt: false,
            room_in_doubt: false,
        };
        Self { name: name.into(), drive: Arc::new(Mutex::new(drive)) }
    }

    /// Its name, which also serves as a disk's identity.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The drive itself.
    pub fn lock(&self) -> MutexGuard<'_, Drive> {
        self.drive.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drive {
    /// Its geometry and capabilities.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Changes how long later operations take.
    pub fn set_latency(&mut self, latency: super::Latency) {
        self.shape.latency = latency;
    }

    /// Makes later zone resets take this much longer than other operations.
    pub fn set_reset_delay(&mut self, delay_ns: u64) {
        self.reset_delay_ns = delay_ns;
    }

    /// What it says about itself as a cache device.
    pub fn flash_info(&self) -> FlashInfo {
        let Shape { block_bytes, size_bytes, can_flush, can_unmap, max_write_bytes, zoning, .. } = self.shape;
        let zoned = zoning.zip(self.zones.as_ref()).map(|(zoning, zones)| ZonedInfo {
            zone_bytes: zoning.zone_bytes,
            max_active_zones: zoning.max_active_zones,
            zones: zones.report(),
        });
        FlashInfo { block_bytes, size_bytes, can_flush, can_unmap, max_write_bytes, zoned }
    }

    /// The zones that are neither empty nor full.
    pub fn active_zones(&self) -> u32 {
        self.zones.as_ref().map_or(0, Zones::active)
    }

    /// Reads the medium directly, without faults and without counting the traffic.
    pub fn peek(&self, offset: u64, bytes: usize) -> Vec<u8> {
        let mut data = vec![0; bytes];
        self.medium.read(offset, &mut data);
        data
    }

    /// Writes the medium directly and durably. No operation may be in flight.
    pub fn poke(&mut self, offset: u64, data: &[u8]) {
        self.medium.write(self.next_id, offset, data.len(), Some(data));
        self.next_id += 1;
        self.traffic.changes += 1;
        self.drain_cache();
    }

    /// Makes all that has completed durable, as a drive may at any time.
    pub fn drain_cache(&mut self) {
        self.make_durable(&self.completed());
    }

    /// Flips one bit of the byte at `offset`, for good.
    pub fn rot(&mut self, offset: u64) {
        self.medium.flip(offset, 1 << self.rng.u8(..8));
    }

    /// Makes a zone read-only or offline, for good.
    pub fn break_zone(&mut self, zone: usize, condition: ZoneCondition) {
        if let Some(zones) = &mut self.zones {
            zones.break_zone(zone, condition);
        }
    }

    /// Enlarges an ordinary drive.
    pub fn grow(&mut self, size_bytes: u64) {
        self.shape.size_bytes = size_bytes;
        self.medium.grow(size_bytes);
        self.firmware = self.firmware.take().map(|firmware| Firmware::new(size_bytes, firmware.units));
    }

    /// Applies a crash of the process that used the drive. That process must have abandoned its operations
    /// first.
    pub fn crash(&mut self, crash: Crash) {
        (self.busy_until_ns, self.active_in_doubt, self.room_in_doubt) = (0, false, false);
        if crash == Crash::PowerLoss && self.shape.can_flush {
            let sector_bytes = self.shape.block_bytes as usize;
            match &mut self.zones {
                Some(zones) => {
                    let survival = zones.lose_power(sector_bytes as u64, &mut self.rng);
                    self.medium.lose_power(sector_bytes, &mut self.rng, survival);
                }
                None => self.medium.lose_power(sector_bytes, &mut self.rng, |_, _| Survival::Maybe),
            }
        }
        if let Some(zones) = &mut self.zones {
            zones.restart();
        }
    }

    fn completed(&self) -> Completed {
        Completed { before: self.next_id, except: self.in_flight.iter().map(|(id, _)| *id).collect() }
    }

    fn make_durable(&mut self, completed: &Completed) {
        self.medium.flush(completed);
        if let Some(zones) = &mut self.zones {
            zones.flush(completed);
        }
    }

    /// Accepts a request and says how long it takes, or names the rule that it breaks.
    pub(super) fn submit(&mut self, request: Request, now_ns: u64) -> Result<(InFlight, u64), &'static str> {
        if let Some(rule) = broken_rule(&self.shape, request, self.in_flight.iter().map(|(_, other)| *other))
        {
            return Err(rule);
        }
        let latency = self.shape.latency;
        let mut takes_ns = latency.mean_ns / 2 + self.rng.u64(..=latency.mean_ns);
        match request.operation {
            Operation::Read => self.traffic.read_bytes += request.bytes,
            Operation::Write | Operation::Append => {
                self.traffic.write_bytes += request.bytes;
                self.busy_until_ns =
                    self.busy_until_ns.max(now_ns) + request.bytes * latency.write_kib_ns / 1024;
                takes_ns += self.busy_until_ns - now_ns;
            }
            Operation::Finish => takes_ns += self.faults.finish_delay_ns,
            Operation::Reset => takes_ns += self.reset_delay_ns,
            _ => {}
        }
        self.traffic.changes += u64::from(request.operation != Operation::Read);
        self.traffic.flushes += u64::from(request.operation == Operation::Flush);
        if let Some(log) = &mut self.traffic.log {
            log.push(request);
        }
        let completed =
            if request.operation == Operation::Flush { self.completed() } else { Completed::default() };
        let id = self.next_id;
        self.next_id += 1;
        self.in_flight.push((id, request));
        Ok((
            InFlight { id, request, fate: None, offset: request.offset, moved_bytes: 0, completed },
            takes_ns,
        ))
    }

    /// Starts the work of an operation on `memory`, or names the rule that it breaks.
    pub(super) fn begin(&mut self, op: &mut InFlight, memory: &mut [u8]) -> Result<(), &'static str> {
        self.repeat_append(op, memory);
        self.decide(op)?;
        let sectors = op.request.bytes as usize / self.shape.block_bytes as usize;
        let early_sectors = [0, sectors, sectors, self.rng.usize(..=sectors)][self.rng.usize(..4)];
        self.move_data(op, memory, early_sectors * self.shape.block_bytes as usize);
        Ok(())
    }

    pub(super) fn end(&mut self, mut op: InFlight, memory: &mut [u8]) -> Result<u64, DeviceError> {
        let Request { operation, offset, bytes } = op.request;
        self.move_data(&mut op, memory, bytes as usize);
        self.retire(op.id);
        self.traffic.faults += u64::from(op.fate != Some(Fate::Succeeds));
        if operation == Operation::Flush {
            self.traffic.last_flush_failed = op.fate != Some(Fate::Succeeds);
        }
        match (op.fate, self.shape.zoning) {
            (Some(Fate::Succeeds), _) => {
                if operation == Operation::Flush {
                    self.make_durable(&op.completed);
                }
                Ok(op.offset)
            }
            (Some(Fate::Misreports), Some(zoning)) => {
                let next_zone = (op.offset + zoning.zone_bytes) % self.shape.size_bytes;
                Ok([next_zone, offset + zoning.capacity_bytes, u64::MAX - 4095][self.rng.usize(..3)])
            }
            _ => {
                if operation == Operation::Read {
                    memory.fill(0xBD);
                }
                Err(if self.faults.removed { DeviceError::Removed } else { DeviceError::Failed })
            }
        }
    }

    /// Lets an operation of a dead process take effect wholly, partly or not at all.
    pub(super) fn abandon(&mut self, mut op: InFlight, memory: &mut [u8]) {
        if op.fate.is_some() || (self.rng.bool() && self.decide(&mut op).is_ok()) {
            if op.fate != Some(Fate::Fails) {
                op.fate = Some([Fate::Succeeds, Fate::FailsLate, Fate::Fails][self.rng.usize(..3)]);
            }
            let bytes = op.request.bytes as usize;
            self.move_data(&mut op, memory, bytes);
        }
        self.retire(op.id);
    }

    fn retire(&mut self, id: OperationId) {
        self.in_flight.retain(|(other, _)| *other != id);
        if !self.shape.can_flush {
            self.make_durable(&Completed { before: self.next_id, except: Vec::new() });
        }
    }

    /// Now and then simulates an append that the driver retries: the first try lands wholly, partly or not at
    /// all, and the operation itself becomes the retry, which may go to another zone.
    fn repeat_append(&mut self, op: &mut InFlight, memory: &[u8]) {
        let (Some(zones), Some(zoning)) = (&mut self.zones, self.shape.zoning) else { return };
        let Faults { repeat_rate, removed, takes_no_writes, .. } = self.faults;
        let can_repeat =
            op.request.operation == Operation::Append && !(zoning.emulated || removed || takes_no_writes);
        if !can_repeat || repeat_rate == 0.0 || self.rng.f32() >= repeat_rate {
            return;
        }
        let Request { offset, bytes, .. } = op.request;
        let unit_bytes = [self.shape.block_bytes.into(), 4096][self.rng.usize(..2)];
        let part_bytes = self.rng.u64(..bytes / unit_bytes) * unit_bytes;
        let first_bytes = [0, bytes, bytes, part_bytes][self.rng.usize(..4)];
        if first_bytes > 0
            && zones.broken(offset).is_none()
            && let Ok(landed) = zones.append(op.id, offset, first_bytes)
        {
            self.medium.write(op.id, landed, first_bytes as usize, Some(memory));
        }
        let anywhere = self.rng.u64(..self.shape.size_bytes / zoning.zone_bytes) * zoning.zone_bytes;
        op.request.offset = [0, 0, offset, anywhere][self.rng.usize(..4)];
        log::trace!(
            "{first_bytes} bytes of an append land at {offset}, and it is repeated: {:?}",
            op.request
        );
        self.room_in_doubt = true;
        self.traffic.repeats += 1;
        self.traffic.faults += 1;
    }

    /// Decides whether an operation succeeds or fails, and applies its effect on the zones.
    fn decide(&mut self, op: &mut InFlight) -> Result<(), &'static str> {
        let Request { operation, offset, bytes } = op.request;
        let fate = op.fate.insert(self.faults.fate(op.request, &mut self.rng));
        let (Some(zones), Some(zoning)) = (&mut self.zones, self.shape.zoning) else { return Ok(()) };
        match (zones.broken(offset), operation) {
            (None, _) | (_, Operation::Flush) | (Some(ZoneCondition::ReadOnly), Operation::Read) => {}
            _ => *fate = Fate::Fails,
        }
        self.active_in_doubt |=
            matches!(operation, Operation::Reset | Operation::Finish) && *fate == Fate::Fails;
        match operation {
            Operation::Append if self.active_in_doubt && zones.would_pass_limit(offset) => {
                *fate = Fate::Fails
            }
            Operation::Append if *fate != Fate::Fails => match zones.append(op.id, offset, bytes) {
                Ok(landed) => op.offset = landed,
                Err(rule) => {
                    *fate = Fate::Fails;
                    return if self.room_in_doubt { Ok(()) } else { Err(rule) };
                }
            },
            // A failed append still advances an emulated zone's write pointer. The append has failed already,
            // so it does not matter if the zone has no room.
            Operation::Append if zoning.emulated => _ = zones.append(op.id, offset, bytes),
            Operation::Reset if *fate != Fate::Fails => {
                zones.reset(op.id, offset);
                if !self.shape.keeps_old_bytes {
                    self.medium.write(op.id, offset, zoning.capacity_bytes as usize, None);
                }
            }
            Operation::Finish if *fate != Fate::Fails => zones.finish(op.id, offset),
            _ => {}
        }
        Ok(())
    }

    fn move_data(&mut self, op: &mut InFlight, memory: &mut [u8], until_bytes: usize) {
        let range = std::mem::replace(&mut op.moved_bytes, until_bytes)..until_bytes;
        let has_data = match op.request.operation {
            _ if op.fate == Some(Fate::Fails) || range.is_empty() => return,
            Operation::Read => return self.medium.read(op.offset + range.start as u64, &mut memory[range]),
            Operation::Unmap if self.shape.keeps_old_bytes => return,
            operation => matches!(operation, Operation::Write | Operation::Append),
        };
        let tears = op.fate == Some(Fate::FailsLate) && self.rng.bool();
        let piece_bytes = if tears { self.shape.block_bytes as usize } else { range.len() };
        for start in range.step_by(piece_bytes) {
            if !tears || self.rng.u8(..4) != 0 {
                let data = has_data.then(|| &memory[start..start + piece_bytes]);
                self.medium.write(op.id, op.offset + start as u64, piece_bytes, data);
            }
        }
    }

    /// Counts from now on what the drive copies to reclaim its units. With several handles, it offers them to its user.
    pub fn model_firmware(&mut self, units: ReclaimUnits) {
        self.firmware = Some(Firmware::new(self.shape().size_bytes, units));
    }

    /// What the firmware has copied.
    pub fn copied_bytes(&self) -> u64 {
        self.firmware.as_ref().map_or(0, Firmware::copied_bytes)
    }

    /// What was written through each placement handle.
    pub fn placed_bytes(&self) -> &[u64] {
        self.firmware.as_ref().map_or(&[], |firmware| &firmware.placed_bytes)
    }
}
