//! An order of events that random histories hardly ever bring about: the cleaner drops a block's copy on the mirror, a
//! write of that block goes to the disk, and the home is lost before the mirror's next periodic commit.

use std::sync::Arc;

use zcache_engine::planted::{MirrorBug, plant_in_mirror};
use zcache_engine::{Extent, Mode, VolumeOptions};

use super::History;
use super::target::Target;
use crate::crash::{Action, Error};
use crate::device::Crash;

const DISK: usize = 0;
const HOME: usize = 0;

fn rewrite_a_cleaned_block(history: &mut History, target: &mut Target) -> Result<(), Error> {
    (0..2).try_for_each(|flash| history.load(target, flash))?;
    history.serve(target, DISK)?;
    let volume = Arc::clone(&target.volumes[&DISK].volume);
    target.executor.run_until("the filling of a mirror", || volume.mirror_stats().mirrored)?;
    let region =
        history.tenants[DISK].known.checked.regions().into_iter().last().expect("a disk has a region");
    let extent = Extent { offset: (region.offset + region.bytes / 2).next_multiple_of(4096), bytes: 4096 };
    for mode in [Mode::WriteBack, Mode::WriteAround] {
        volume.set_options(VolumeOptions { mode, ..VolumeOptions::default() });
        target.executor.run_until("the cleaner", || volume.mirror_stats().mirrored_blocks == 0)?;
        let host = history.start_host(target, DISK, vec![Action::Write { extent, fua: false }]);
        target.executor.join("a write", &host)?;
    }
    Ok(())
}

fn lose_the_home(seed: u64) -> Result<(), Error> {
    let mut history = History::new(seed);
    let mut target = Target::new(&mut history.rig);
    rewrite_a_cleaned_block(&mut history, &mut target)?;
    drop(target);
    history.flashes.iter().chain(&history.rig.disks).for_each(|drive| drive.lock().crash(Crash::Kill));
    history.tenants[DISK].known.checked.crash(Crash::Kill);
    (history.losses.victim, history.losses.is_away) = (Some(HOME), true);
    let mut target = Target::new(&mut history.rig);
    history.load(&mut target, 1 - HOME)?;
    history.serve(&mut target, DISK)?;
    history.read_everything(&target, DISK)
}

#[test]
fn a_cleaned_copy_does_not_return_from_the_mirror() {
    let failures =
        || (0..50).filter_map(|seed| Some(lose_the_home(seed).err()?.to_string())).collect::<Vec<_>>();
    assert_eq!(failures(), [""; 0]);
    plant_in_mirror(Some(MirrorBug::ReviveMirroredCopy));
    let failures = failures();
    assert!(failures.iter().any(|cause| cause.contains("but must be one of")), "{failures:?}");
}
