//! The rows of the manual's tables of load and attach decisions.

use super::*;
use crate::identity::{DiskFacts, Location};
use crate::leave::{Grant, Leave, Subject};
use crate::records::{Record, View};
use RefusalKind::*;

const CACHE: Glance = Glance::new(7, Some(5));

fn medium(name: &str) -> Medium {
    let (identity, location) = (format!("wwid {name}"), Location { root: name.to_owned(), bytes: 0..100 });
    Medium { former_identity: identity.clone(), identity, location, storage: Storage::Lasting }
}

fn disk(name: &str) -> DiskFacts {
    DiskFacts {
        medium: medium(name),
        disk_id: None,
        offset: None,
        start_bytes: 0,
        size_bytes: 1 << 20,
        block_bytes: 4096,
        starts_like_a_cache: false,
    }
}

fn record(cache_id: u64, epoch: u64, may_be_dirty: bool) -> Record {
    Record { cache_id, epoch, may_be_dirty, flash: medium("flash").identity, ..Record::default() }
}

fn load(name: &str, content: &Content, view: &View, leave: &Leave) -> Result<bool, RefusalKind> {
    let medium = &medium(name);
    let case =
        LoadCase { medium, content, view, twin: None, is_awaited: false, disk_is_like_a_cache: false, leave };
    decide_load(&case).map(|load| load.format).map_err(|refusal| refusal.kind)
}

#[test]
fn a_load_erases_only_what_its_key_reaches() {
    let view = View::default().with(&disk("disk"), record(7, 5, true));
    let (foreign, cache) = (Content::Other(Foreign.because("other data")), Content::Cache(CACHE, None));
    let (none, call) = (Leave::default(), Leave { format: Grant::Anything, ..Leave::default() });
    let (new, spent) = (Leave::standing(|_| Grant::Anything), Leave::standing(|_| Grant::Only(Vec::new())));
    let older = Content::Cache(Glance::new(7, Some(4)), None);
    for (name, content, leave, expected) in [
        ("disk", &Content::Blank, &none, Err(WrongRole)),
        ("disk", &foreign, &call, Err(WrongRole)),
        ("other", &Content::Blank, &none, Ok(false)),
        ("other", &foreign, &none, Err(Foreign)),
        ("other", &foreign, &new, Ok(true)),
        ("other", &foreign, &spent, Err(Foreign)),
        ("flash", &cache, &none, Ok(false)),
        ("flash", &cache, &call, Ok(true)),
        ("flash", &cache, &new, Err(WouldErase)),
        ("flash", &older, &none, Err(DirtyElsewhere)),
    ] {
        assert_eq!(load(name, content, &view, leave), expected, "{name}, {content:?}, {leave:?}");
    }
}

fn attach(disk: &DiskFacts, view: &View, leave: &Leave) -> Result<Vec<Subject>, RefusalKind> {
    let (flash, load) = (medium("flash"), &Load::default());
    let case = AttachCase {
        name: "volume",
        disk,
        flash: Some(&flash),
        cache: Some(CACHE),
        load,
        listed: &[],
        attached: 0,
        view,
        has_twin: false,
        is_moving: false,
        leave,
    };
    admit(&case).map(|admitted| admitted.uses).map_err(|refusal| refusal.kind)
}

#[test]
fn an_attach_gives_up_only_the_dirty_data_that_its_key_is_bound_to() {
    let (disk, none) = (disk("disk"), Leave::default());
    let bound =
        |cache_id| Leave { abandon_dirty: Grant::Only(vec![Subject::Unreachable(cache_id)]), ..none.clone() };
    for (record, leave, expected) in [
        (record(7, 5, true), &none, Ok(vec![])),
        (record(8, 5, false), &none, Ok(vec![])),
        (record(8, 5, true), &none, Err(DirtyElsewhere)),
        (record(8, 5, true), &bound(9), Err(DirtyElsewhere)),
        (record(8, 5, true), &bound(8), Ok(vec![Subject::Unreachable(8)])),
    ] {
        assert_eq!(
            attach(&disk, &View::default().with(&disk, record.clone()), leave),
            expected,
            "{record:?}"
        );
    }
}

#[test]
fn a_device_that_is_on_record_as_something_else_is_no_disk() {
    let named = |id: &str| DiskFacts { disk_id: Some(id.to_owned()), ..disk("disk") };
    let (view, none) = (View::default().with(&named("one"), record(7, 5, false)), Leave::default());
    assert_eq!(attach(&named("one"), &view, &none), Ok(vec![]));
    assert_eq!(attach(&named("other"), &view, &none), Err(WrongDisk));
    assert_eq!(attach(&disk("flash"), &view, &Leave::standing(|_| Grant::Anything)), Err(WrongRole));
}

#[test]
fn two_ways_to_the_same_bytes_are_one_device() {
    let part = |name, bytes| Medium { location: Location { root: "disk".to_owned(), bytes }, ..medium(name) };
    let are_distinct = |media: [&Medium; 2], ids: [Option<&str>; 2]| {
        let [one, other] = [0, 1].map(|at| InUse { bdev: "", medium: media[at], disk_id: ids[at] });
        check_distinct(one, other).is_ok()
    };
    assert!(are_distinct([&part("a", 0..50), &part("b", 50..100)], [None; 2]));
    assert!(!are_distinct([&part("a", 0..51), &part("b", 50..100)], [Some("a"), Some("b")]));
    assert!(!are_distinct([&part("a", 0..50), &part("a", 50..100)], [Some("a"), None]));
    assert!(are_distinct([&part("a", 0..50), &part("a", 50..100)], [Some("a"), Some("b")]));
}
