//! Decides which flashes a mirrored volume relies on, and has that recorded before any request depends on it.
//!
//! | State | Home's flash | Mirror's flash | The state folder names |
//! |---|---|---|---|
//! | `Filling` | `Alone` | `Filling` | The home |
//! | `Whole` | `Lead` | `Copy` | The home, and the mirror as its standby |
//! | `MirrorLost` | `Alone` | Anything | The home |
//! | `HomeLost` | Anything | `Alone` | The mirror |

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::matching::{Depth, Matcher};
use crate::background::context::{Context, TaskGroup};
use crate::background::roster::{Attached, Roster};
use crate::basics::planted::MirrorBug;
use crate::basics::status::Outcome;
use crate::basics::task::NEVER;
use crate::device::error::{AttachError, HandoverError};
use crate::device::format::frame::VolumeRecord;
use crate::device::pairing::{PairRole, Pairing};
use crate::device::platform::{Holder, Platform, Standby};
use crate::staging::MirrorCommit;
use crate::tables::link::MirrorState::{DroppingHome, DroppingMirror, Filling, HomeLost, MirrorLost, Whole};
use crate::tables::link::{Home, Side};
use crate::tables::parking::Until;
use crate::tables::volume::Twin;

/// While the volume changes, its epoch rises this often. An image of a flash that is older than that is noticed.
const EPOCH_NS: u64 = 1_000_000_000;
/// The pause after a flash or the state folder has failed to record that the volume goes on alone.
const RETRY_NS: u64 = 100_000_000;

pub(in crate::background) struct Pair<P: Platform> {
    context: Rc<Context<P>>,
    roster: Rc<Roster<P>>,
    attached: Rc<Attached<P>>,
    twin: Twin,
    /// The volume's changes at the start of the epoch, and when the next may start.
    epoch_start: Cell<(u64, u64)>,
    /// Its task outlasts the volume's others, whose last writes may need a verdict.
    task: TaskGroup,
    is_ending: Cell<bool>,
}

impl<P: Platform> Pair<P> {
    /// Brings the mirror of a volume that has no I/O yet into use. If it `was_in_step`, only the writes that a crash
    /// interrupted can differ. Those are settled now, so that no later take-over can change what a host has read.
    pub async fn establish(
        context: &Rc<Context<P>>,
        roster: &Rc<Roster<P>>,
        attached: &Rc<Attached<P>>,
        twin: Twin,
        was_in_step: bool,
    ) -> Result<Rc<Self>, HandoverError> {
        let io = attached.io(context).ok_or(AttachError::Buffers)?;
        let superblocks = Arc::clone(&attached.volume().superblocks);
        _ = attached.pair_io.set(io);
        _ = twin.link.home.set(Home { cache: Arc::clone(&context.cache), superblocks });
        let (epoch_start, task, is_ending) = Default::default();
        let (context, roster, attached) = (Rc::clone(context), Rc::clone(roster), Rc::clone(attached));
        let this = Rc::new(Self { context, roster, attached, twin, epoch_start, task, is_ending });
        this.twin.link.disk.store(this.attached.disk_facts().map(Arc::new));
        if was_in_step {
            if (MirrorBug::LeaveFlashesUnequal.is_planted() || this.fill().await)
                && this.commit_mirror().await
            {
                this.confirm().await;
                return Ok(this);
            }
            this.record_alone().await?;
        }
        if !this.tell_mirror(PairRole::Filling, this.epoch()).await {
            this.twin.link.doubt(Side::Mirror);
        } else if this.attached.volume().dirty_blocks() == 0 {
            this.confirm().await;
        }
        Ok(this)
    }

    pub fn start(self: &Rc<Self>) {
        let this = Rc::clone(self);
        self.context.spawn(&self.task, async move { this.run().await });
    }

    /// Ends its task, after the volume's others have ended. Unless it `keeps_mirror`, that is left out of date.
    pub async fn end(&self, keeps_mirror: bool) {
        self.is_ending.set(true);
        self.attached.signals.pair.raise();
        self.context.join(&self.task).await;
        let is_flushed = keeps_mirror && self.twin.link.state() == Whole && self.raise_epoch().await;
        for (side, half) in [(Side::Home, self.attached.volume()), (Side::Mirror, &self.twin.volume)] {
            if half.tables.flash_writes.are_in_doubt() {
                self.twin.link.doubt(side);
            } else if is_flushed {
                // No flush that fails from now on can lose them, and nobody would be left to judge that.
                half.tables.flash_writes.forget();
            }
        }
        if !keeps_mirror {
            self.twin.link.change(Whole, DroppingMirror);
        }
        self.judge().await;
        self.twin.link.verdicts.close();
    }

    async fn run(&self) {
        let (link, volume) = (&self.twin.link, self.attached.volume());
        while !self.is_ending.get() {
            let ticket = link.verdicts.start();
            self.judge().await;
            link.verdicts.end(ticket, Outcome::Succeeded);
            self.context.cache.status.announce();
            link.disk.store(self.attached.disk_facts().map(Arc::new));
            let (changes, due_ns) = self.epoch_start.get();
            match link.state() {
                Filling if self.fill().await && self.commit_mirror().await => self.confirm().await,
                Whole if changes != self.changes() && self.context.now_ns() >= due_ns => {
                    self.raise_epoch().await;
                }
                // A write that has failed may have left a copy on the mirror alone, which no cleaner would drop.
                Whole
                    if changes == self.changes()
                        && volume.dirty_blocks() < self.twin.volume.dirty_blocks() =>
                {
                    self.fill().await;
                }
                _ => {}
            }
            match link.state() {
                _ if link.verdicts.is_wanted() => {}
                // A cache that has failed has no heartbeat to wake this.
                DroppingHome | DroppingMirror => {
                    _ = self.context.wait_for(self.context.now_ns() + RETRY_NS, || false).await
                }
                _ => self.attached.signals.pair.wait().await,
            }
        }
    }

    /// Goes on without a flash that has failed, if the other still works.
    async fn judge(&self) {
        let (link, name) = (&self.twin.link, self.attached.volume().name());
        let [home_works, mirror_works] =
            [&self.context.cache, &self.twin.cache].map(|cache| !cache.is_failed());
        if !mirror_works {
            link.doubt(Side::Mirror);
        }
        if link.doubts(Side::Mirror) && home_works {
            link.change(Whole, DroppingMirror);
        } else if (link.doubts(Side::Home) || !home_works) && mirror_works {
            link.change(Whole, DroppingHome);
        }
        let is_unrecorded = MirrorBug::GoOnUnrecorded.is_planted();
        match link.state() {
            DroppingMirror if is_unrecorded || self.record_alone().await.is_ok() => {
                link.change(DroppingMirror, MirrorLost);
                if link.doubts(Side::Mirror) {
                    log::warn!("volume '{name}' goes on without its mirror");
                }
            }
            DroppingHome if is_unrecorded || self.tell_mirror(PairRole::Alone, self.alone().epoch).await => {
                link.change(DroppingHome, HomeLost);
                log::warn!("volume '{name}' has lost its flash, and goes on from its mirror");
            }
            _ => {}
        }
    }

    /// Makes the mirror's dirty blocks equal to the home's. Returns whether they now are.
    async fn fill(&self) -> bool {
        let link = &self.twin.link;
        let gives_up = || link.doubts(Side::Home) || link.doubts(Side::Mirror);
        let Some(mut matcher) = Matcher::new(&self.context, &self.attached, Depth::Checksums) else {
            return false;
        };
        matcher.pass(gives_up).await && matcher.counts_agree().await
    }

    async fn commit_mirror(&self) -> bool {
        MirrorCommit::of(self.attached.twin()).has_succeeded().await
    }

    /// Has it recorded everywhere that the mirror, which must be equal to the home, can take the volume over.
    async fn confirm(&self) {
        let link = &self.twin.link;
        if self.context.cache.is_failed() || self.attached.volume().flash_is_stale.get() {
            // The home's journal may be about to let the volume go on from its disk alone.
            link.doubt(Side::Home);
        }
        if !link.change(Filling, Whole) {
            link.change(MirrorLost, DroppingMirror);
            return;
        }
        if self.raise_epoch().await {
            match self.write_standby(Some(Standby::new(self.twin.cache.id, self.epoch()))).await {
                Ok(()) => link.is_confirmed.set(true),
                Err(_) => link.doubt(Side::Mirror),
            }
        }
    }

    /// Returns whether both flashes have recorded the next epoch. If not, one of them is in doubt.
    async fn raise_epoch(&self) -> bool {
        self.epoch_start.set((self.changes(), self.context.now_ns() + EPOCH_NS));
        let epoch = self.epoch().saturating_add(1);
        let failed =
            if !self.record(Pairing { partner: self.twin.cache.id, role: PairRole::Lead, epoch }).await {
                Side::Home
            } else if !self.tell_mirror(PairRole::Copy, epoch).await {
                Side::Mirror
            } else {
                return true;
            };
        self.twin.link.doubt(failed);
        self.attached.signals.pair.raise();
        false
    }

    /// A count that rises whenever the volume's dirty blocks or its disk change.
    fn changes(&self) -> u64 {
        let volume = self.attached.volume();
        volume.total(|it| &it.dirtied_blocks)
            + volume.total(|it| &it.cleaned_blocks)
            + volume.disk_writes.ended.load(std::sync::atomic::Ordering::SeqCst)
    }

    fn epoch(&self) -> u64 {
        self.roster.standing(Some(self.attached.volume().id)).pairing.map_or(0, |pairing| pairing.epoch)
    }

    fn alone(&self) -> Pairing {
        Pairing::alone(self.twin.cache.id, self.epoch())
    }

    async fn record(&self, pairing: Pairing) -> bool {
        self.roster.catalog_mut().set_pairing(self.attached.volume().id, pairing);
        self.context.commit().await
    }

    async fn record_alone(&self) -> Result<(), HandoverError> {
        if !self.record(self.alone()).await {
            return Err(AttachError::FlashFailed.into());
        }
        self.write_standby(None).await.map_err(HandoverError::StateFolder)
    }

    async fn write_standby(&self, standby: Option<Standby>) -> Result<(), String> {
        let holder = Holder { cache_id: self.context.cache.id, may_be_dirty: true };
        let written =
            self.context.platform.write_standby(&self.attached.disk_identity, holder, standby).await;
        written.inspect_err(|error| log::error!("{error}"))
    }

    /// Has the mirror's keeper record its part. Returns whether it has.
    async fn tell_mirror(&self, role: PairRole, epoch: u64) -> bool {
        let (link, status, id) = (&self.twin.link, &self.context.cache.status, self.attached.volume().id);
        let Some(record) = self.roster.catalog().get(id).map(|it| it.record.clone()) else { return false };
        let pairing = Pairing { partner: self.context.cache.id, role, epoch };
        link.entry.store(Some(Arc::new((VolumeRecord { stamp: None, ..record }, pairing))));
        let ticket = link.entries.ticket();
        link.entries.request(ticket);
        self.twin.cache.status.attention.set(true);
        loop {
            let pulse = status.pulse();
            if let Some(succeeded) = link.entries.outcome(ticket) {
                return succeeded;
            }
            self.context.parking.park(Until::Announced(pulse), NEVER).await;
        }
    }
}
