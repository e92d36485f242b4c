//! What must hold of an AIO bdev's file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use async_spdk::*;
use serde_json::json;

use crate::rig::*;

async fn image(name: &str, path: &Path) -> BdevInfo {
    File::create(path).unwrap().set_len(1 << 20).unwrap();
    call("bdev_aio_create", json!({"name": name, "filename": path, "block_size": 4096})).await;
    BdevInfo::find(name).unwrap()
}

pub async fn the_open_file_is_used_wherever_its_path_leads() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    let bdev = image("moved", &path).await;
    fs::remove_file(&path).unwrap();
    fs::write(&path, [1; 4096]).unwrap();
    let _device = NonBlocking::start(&bdev).await.unwrap().unwrap();
    let channel = open("moved");
    channel.transfer(Transfer::Write, 0, filled(4096, |_| 7), 0..4096).await.1.unwrap();
    channel.command(Command::Flush).await.unwrap();
    let mut found = filled(4096, |_| 0);
    open_file_of("moved").unwrap().unwrap().read_exact_at(&mut found, 0).unwrap();
    assert_eq!(found[..], [7; 4096]);
    assert_eq!(fs::read(&path).unwrap(), [1; 4096]);
    assert!(open_file_of("ram").unwrap().is_none());
    assert_eq!(open_file_of("nothing").unwrap_err().kind(), ErrorKind::NotFound);
}

pub async fn a_file_is_closed_when_its_deletion_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    let _device = NonBlocking::start(&image("locked", &path).await).await.unwrap().unwrap();
    // The lock lasts until every duplicate of the descriptor is closed.
    open_file_of("locked").unwrap().unwrap().lock().unwrap();
    let other = File::open(&path).unwrap();
    assert!(matches!(other.try_lock(), Err(fs::TryLockError::WouldBlock)));
    call("bdev_aio_delete", json!({"name": "locked"})).await;
    other.try_lock().unwrap();
}

pub async fn a_failed_read_of_an_emptied_file_removes_its_bdev() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    let _device = NonBlocking::start(&image("emptied", &path).await).await.unwrap().unwrap();
    let (descriptor, mut changes) = Descriptor::open("emptied", Access::Write).unwrap();
    let channel = descriptor.opener().channel().unwrap();
    File::create(&path).unwrap();
    assert_eq!(
        channel.transfer(Transfer::Read, 0, filled(4096, |_| 0), 0..4096).await.1,
        Err(IoError::Failed)
    );
    assert!(changes.next().await && descriptor.opener().is_removed());
}
