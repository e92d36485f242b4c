//! How a volume ends: by a delete, by the loss of its disk, or with a stop.
//!
//! Only a delete removes it from its cache. Otherwise it stays on record there, and its dirty data stays on the flash.

use std::rc::Rc;
use std::sync::Arc;

use futures_channel::oneshot;
use zcache_engine::{CleanError, Mode, VolumeOptions};

use super::{Control, Ending, Seat, Served, State};
use crate::fault::{Fault, FaultKind};
use crate::machine::{Gate, Machine};
use crate::records::Records;
use crate::refusal::{Refusal, RefusalKind};

/// The engine's message advises `force`, which only a delete has.
pub(super) fn not_cleaned(cause: &CleanError, has_force: bool) -> Refusal {
    match cause {
        CleanError::Failed { blocks, offsets } if !has_force => {
            RefusalKind::NotCleaned.because(format_args!(
                "{blocks} dirty blocks could not be written to the disk, the first at bytes {offsets:?}"
            ))
        }
        _ => RefusalKind::NotCleaned.because(cause),
    }
}

impl<M: Machine> Control<M> {
    /// Cleans a volume and removes it from its cache. With `force`, it gives the dirty data up instead, and also
    /// ends the fault of a volume that is down.
    pub async fn delete(self: &Rc<Self>, name: &str, force: bool) -> Result<(), Refusal> {
        let volume = match self.find(name) {
            Err(_) if force && self.machine.outages(|it| it.take_lost(name)).is_some() => return Ok(()),
            found => found?,
        };
        let bdevs = volume.bdevs();
        self.call(&bdevs, async move |this| this.detach(volume, force, || false).await).await
    }

    /// Like [`Self::delete`], and waits for as long as that takes. The volume stays if it `gives_up` in time.
    pub(crate) async fn detach(
        self: &Rc<Self>,
        volume: Rc<Served<M>>,
        force: bool,
        gives_up: impl Fn() -> bool,
    ) -> Result<(), Refusal> {
        let changing = volume.changing.lock().await;
        let (options, engine, name) = (volume.settings().options, volume.engine(), volume.name.clone());
        let stays = |refusal: Refusal| refusal.at(format_args!("volume '{name}' is not deleted"));
        if force { self.check_staying(&volume) } else { self.check_serving(&volume) }?;
        drop(changing);
        if !force {
            self.clean_for_leaving(&volume, gives_up, true).await.map_err(stays)?;
        }
        let (reply, outcome) = oneshot::channel();
        volume.ending.replace(Some(Ending::Delete { force, reply }));
        self.ring();
        drop(volume);
        let outcome = outcome.await.unwrap_or_else(|_| Err(Refusal::stopping()));
        outcome.inspect_err(|_| engine.set_options(options)).map_err(stays)
    }

    /// Cleans the volume while it still serves. A mode that writes back gives way to write-invalidate, so that no new
    /// dirty data arrives. If this fails, the volume is as it was.
    pub(super) async fn clean_for_leaving(
        self: &Rc<Self>,
        volume: &Served<M>,
        gives_up: impl Fn() -> bool,
        has_force: bool,
    ) -> Result<(), Refusal> {
        self.check_staying(volume)?;
        let (engine, options) = (volume.engine(), volume.settings().options);
        self.enter(volume, State::Cleaning);
        if options.mode.writes_back() {
            engine.set_options(VolumeOptions { mode: Mode::WriteInvalidate, ..options.clone() });
        }
        let clean = volume.with_keeper(|keeper, engine| async move { keeper.clean(&engine).await });
        let cleaned = match self.unless(|| gives_up() || self.check_staying(volume).is_err(), clean).await {
            Some(cleaned) => cleaned.map_err(|cause| not_cleaned(&cause, has_force)),
            None => Err(RefusalKind::Busy.because("it is wanted elsewhere by now")),
        };
        let cleaned = self.check_staying(volume).and(cleaned);
        if cleaned.is_err() && volume.state.get() == State::Cleaning {
            engine.set_options(options);
            self.enter(volume, State::Serving);
        }
        cleaned
    }

    /// Fails the volume's requests, and runs `work` once none is running. Returns `None` if it `gives_up` first.
    pub(crate) async fn without_requests<T>(
        self: &Rc<Self>,
        volume: &Served<M>,
        gives_up: impl Fn() -> bool,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>, Refusal> {
        self.check_serving(volume)?;
        self.enter(volume, State::Switching);
        self.machine.set_gate(&volume.front, Gate::Failing);
        let done =
            match self.unless(|| gives_up() || self.is_stopping(), self.machine.drain(&volume.front)).await {
                Some(()) => Some(work.await),
                None => None,
            };
        self.machine.set_gate(&volume.front, Gate::Open);
        self.enter(volume, State::Serving);
        Ok(done)
    }

    /// Has a volume end that can no longer be served, and leave a fault in its place.
    pub(super) fn lose(&self, volume: &Served<M>, kind: FaultKind, cause: String) {
        let device = self.machine.describe(&volume.disk.handle);
        log::warn!("volume '{}' is down: {device}: {cause}", volume.name);
        let fault = Fault::new(kind, &volume.flash().bdev, device, cause).of_volume(&volume.name).down();
        // A stand-in, a move and a delete set the mode for as long as they last.
        if volume.state.get() == State::Serving && !volume.order().is_stand_in {
            self.last_settings.borrow_mut().insert(volume.name.clone(), volume.settings());
        }
        volume.ending.replace(Some(Ending::Lost(fault)));
        self.ring();
    }

    /// Follows a volume's disk, and ends the volume when its time has come.
    pub(super) async fn live(self: Rc<Self>, volume: Rc<Served<M>>) {
        let (machine, front) = (&self.machine, &volume.front);
        let size_bytes =
            || machine.condition(&volume.disk.handle).size_bytes.saturating_sub(volume.facts.start_bytes);
        // During a stop the bdev layer unregisters the volume itself, and must not find that under way.
        let is_lost = || volume.disk.is_gone() && !self.is_stopping();
        let is_due = || volume.ending.borrow().is_some() || is_lost() || !machine.is_published(front);
        let mut known_bytes = volume.facts.size_bytes;
        let reply = loop {
            let has_work = || is_due() || size_bytes() > known_bytes || self.must_regroup(&volume);
            self.until(|| volume.state.get() != State::Switching && has_work()).await;
            if !is_due() && self.must_regroup(&volume) {
                self.regroup_by_itself(Rc::clone(&volume));
                continue;
            } else if !is_due() {
                known_bytes = size_bytes();
                volume.engine().grow(known_bytes);
                machine.resize(front, volume.engine().size_bytes()).await;
                continue;
            }
            if volume.ending.borrow().is_none() && is_lost() {
                let cause = "the disk was removed; the cache keeps the volume's data for its return";
                self.lose(&volume, FaultKind::DiskMissing, cause.to_owned());
            }
            self.enter(&volume, State::Leaving);
            let ending = volume.ending.take();
            if let Some(Ending::Lost(fault)) = &ending {
                machine.outages(|outages| outages.lost.push(fault.clone()));
            }
            self.shut(&volume, matches!(ending, Some(Ending::Exit))).await;
            let Some(Ending::Delete { force, reply }) = ending else {
                self.release(&volume).await;
                break None;
            };
            let removed = self.remove(&volume, force).await;
            if removed.is_err() {
                // Its users have closed the bdev, and must open it again.
                machine.finish(front);
                machine.set_gate(front, Gate::Open);
                if !self.is_stopping() && self.publish(&volume).is_ok() {
                    self.enter(&volume, State::Serving);
                    drop(reply.send(removed));
                    continue;
                }
                self.release(&volume).await;
            }
            break Some((reply, removed));
        };
        self.until(|| !volume.is_moving()).await;
        self.volumes.borrow_mut().retain(|other| !Rc::ptr_eq(other, &volume));
        volume.disk.user.take();
        machine.outages(|outages| outages.changes += 1);
        self.ring();

        // The end of the bdev lets a shutdown go on, so it comes after the cache has closed.
        let (front, bdevs) = (Rc::clone(front), volume.bdevs());
        self.until(|| Rc::strong_count(&volume) == 1).await;
        drop(volume);
        let is_used = |bdev: &String| {
            self.volumes.borrow().iter().any(|it| it.flashes().iter().any(|it| it.bdev == *bdev))
        };
        // A device that is gone must be given up too.
        let is_held = |bdev: &String| self.devices.borrow().iter().any(|it| it.bdev == *bdev);
        let is_going =
            |bdev: &String| self.is_freeing(bdev) || self.is_stopping() && is_held(bdev) && !is_used(bdev);
        self.until(|| !bdevs.iter().any(is_going)).await;
        machine.finish(&front);
        reply.map(|(reply, removed)| reply.send(removed));
    }

    /// Stops the volume's requests, and takes its bdev away. A bdev is withdrawn only once it has no request, since
    /// its subsystem would otherwise stay paused for as long as a device hangs.
    async fn shut(&self, volume: &Served<M>, is_exiting: bool) {
        self.machine.set_gate(&volume.front, if is_exiting { Gate::Holding } else { Gate::Failing });
        self.machine.drain(&volume.front).await;
        if !is_exiting {
            self.machine.withdraw(&volume.front).await;
        }
    }

    /// Detaches the disk, and records its change stamp for the next attach.
    pub(super) async fn release(&self, volume: &Served<M>) {
        let seat = volume.seat();
        if self.leave_seat(&seat).await
            && let Some(stamp) = self.machine.stamp(&volume.disk.handle).await
        {
            let twin = seat.mirror.as_ref().map(|mirror| (&mirror.cache, &mirror.twin));
            for (cache, half) in [(&seat.cache, &seat.engine)].into_iter().chain(twin) {
                let half = Arc::clone(half);
                self.machine
                    .keeper(&cache.handle, move |keeper| async move { keeper.record_stamp(&half, stamp) })
                    .await;
            }
        }
    }

    /// Releases a volume from its cache and from its mirror. Returns whether it was still attached.
    pub(super) async fn leave_seat(&self, seat: &Seat<M>) -> bool {
        let engine = Arc::clone(&seat.engine);
        let release = self.machine.keeper(&seat.cache.handle, |keeper| async move {
            let is_attached = keeper.absent_volumes().iter().all(|it| it.name != engine.name());
            keeper.release(&engine).await;
            is_attached
        });
        let was_attached = release.await;
        if let Some(mirror) = &seat.mirror {
            self.release_twin(&seat.cache, mirror).await;
        }
        was_attached
    }

    async fn remove(&self, volume: &Served<M>, force: bool) -> Result<(), Refusal> {
        if volume.cache().stats().flash_failed {
            // Only a note can then keep the flash from bringing the volume back.
            self.machine.records(|records| records.files.probe()).await?;
        }
        let removed =
            volume.with_keeper(move |keeper, engine| async move { keeper.remove(&engine, force).await });
        removed.await.map_err(|cause| not_cleaned(&cause, true))?;
        if let Seat { cache, mirror: Some(mirror), .. } = &*volume.seat() {
            self.release_twin(cache, mirror).await;
            let name = volume.name.clone();
            self.machine
                .keeper(&mirror.cache.handle, |keeper| async move { keeper.forget(&name).await })
                .await;
            self.note_detached(mirror.cache.shared.id(), volume.name.clone()).await;
        }
        self.note_detached(volume.cache().id(), volume.name.clone()).await;
        Ok(())
    }

    async fn note_detached(&self, cache_id: u64, name: String) {
        let free = move |records: &mut Records| {
            records.update(
                |it| (it.record.cache_id, it.record.volume_name()) == (cache_id, &name),
                |it| it.is_detached = true,
            )
        };
        // A record that stays can only cause a refusal.
        let _ = self.machine.records(free).await;
    }

    /// Drops the volume `absent`, with its dirty data, from the cache of the volume `name`.
    pub async fn forget(&self, name: &str, absent: &str) -> Result<(), Refusal> {
        let (seat, forgotten) = (self.find_serving(name)?.seat(), absent.to_owned());
        let is_awaited =
            self.reserved.borrow().contains(absent) || self.find(absent).is_ok_and(|it| it.is_moving());
        let forget =
            |keeper: zcache_engine::Keeper<M::Platform>| async move { keeper.forget(&forgotten).await };
        if is_awaited || !self.machine.keeper(&seat.cache.handle, forget).await {
            return Err(RefusalKind::Missing.because(format_args!(
                "the cache on '{}' has no absent volume '{absent}'; its statistics list them",
                seat.flash.bdev
            )));
        }
        self.machine.outages(|outages| outages.take_lost(absent));
        self.note_detached(seat.cache.shared.id(), absent.to_owned()).await;
        Ok(())
    }
}
