//! Loads and uses a real cache whose flash was changed as some input says. The `load` fuzzer runs this too.
//!
//! The input's first byte picks the image, and the rest is a list of [`Edit`]s.

mod edit;
mod image;

pub use edit::Edit;
#[cfg(test)]
pub use edit::{Change, Part};
pub use image::{IMAGES, Image};
use zcache_sim::crash::{Error, Rig};
use zcache_sim::device::Crash;

/// A longer list would leave little of the image.
const MOST_EDITS: usize = 16;

/// Returns the first error of each of two lives: one without `salvage`, and one with it.
///
/// # Panics
///
/// If the engine panics, hangs, or sends a device an illegal request.
pub fn run(input: &[u8]) -> [Result<(), Error>; 2] {
    let (image, edits) = input.split_first().unwrap_or((&0, &[]));
    let edits: Vec<Edit> = edits.as_chunks().0.iter().take(MOST_EDITS).map(Edit::decode).collect();
    run_edits(usize::from(*image) % IMAGES, &edits)
}

/// Like [`run`], with its input decoded.
pub fn run_edits(image: usize, edits: &[Edit]) -> [Result<(), Error>; 2] {
    let mut rig = Image::with(image, |image| {
        let rig = image.restore();
        edits.iter().for_each(|edit| edit.apply(image, &mut rig.flash.lock()));
        rig
    });
    let _ = unless_halted(rig.inspect());
    [false, true].map(|salvage| {
        (rig.salvage, rig.accept_disk) = (salvage, salvage);
        let result = unless_halted(live(&mut rig));
        rig.crash(Crash::Kill);
        result
    })
}

fn unless_halted<T>(result: Result<T, Error>) -> Result<T, Error> {
    if let Err(Error::Halt(halt)) = &result {
        panic!("{halt}");
    }
    result
}

/// Loads the cache, and uses each volume that can be attached. It goes on after a request that fails.
fn live(rig: &mut Rig) -> Result<(), Error> {
    let (mut target, mut outcome) = (rig.start()?, Ok(()));
    let mut note = |result| {
        let result = unless_halted(result);
        let succeeded = result.is_ok();
        outcome = std::mem::replace(&mut outcome, Ok(())).and(result);
        succeeded
    };
    for disk in 0..rig.disks.len() {
        if !note(target.attach(disk, image::options())) {
            continue;
        }
        for offset in (0..image::USED_BYTES).step_by(64 << 10) {
            note(target.read(disk, 0, offset, 64 << 10).map(drop));
        }
        let sector = vec![0x5A; rig.disks[disk].lock().shape().block_bytes as usize];
        note(target.write(disk, 0, image::PARTIAL_OFFSET, &sector));
        note(target.flush(disk));
        if rig.salvage {
            note(target.verify(disk));
            note(target.clean(disk));
        }
    }
    note(target.stop());
    outcome
}
