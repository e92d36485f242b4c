use super::*;

const SLOW: Option<DiskFacts> = Some(DiskFacts { is_slow: Some(true), block_ns: Some(1000) });
const QUICK: Option<DiskFacts> = Some(DiskFacts { is_slow: Some(false), block_ns: Some(10) });

/// A volume on a slow disk, whose zones all have the same part dirty.
fn volume(zone: u32, charge: f64, dirty_share: f64, rewrite_share: f64) -> VolumeFacts {
    let (dirty, emptiest) =
        (charge * dirty_share, Some((ZoneId(zone), dirty_share)).filter(|_| charge > 0.0));
    VolumeFacts {
        charge,
        dirty,
        emptiest,
        rewrite_share,
        writes_back: true,
        disk: SLOW,
        ..Default::default()
    }
}

fn flood(charge: f64) -> VolumeFacts {
    volume(1, charge, 0.95, 0.0)
}

/// A cache whose limit is 950 zones.
fn cache(volumes: &[VolumeFacts]) -> CacheFacts {
    let dirty = volumes.iter().map(|volume| volume.charge).sum::<f64>() as usize;
    CacheFacts { usable: 1000, open: 4, journal_reserve: 2, dirty, may_compact: true, ..Default::default() }
}

fn orders(volumes: &[VolumeFacts]) -> Vec<Orders> {
    decide(&cache(volumes), volumes).orders
}

fn paces(volumes: &[VolumeFacts]) -> Vec<(Pace, ThrottleReason)> {
    orders(volumes).iter().map(|orders| (orders.pace, orders.reason)).collect()
}

const FREE: (Pace, ThrottleReason) = (Pace::Free, ThrottleReason::None);
const STOPPED: Pace = Pace::Stopped { wait_ns: CLEANER_WAIT_NS };

#[test]
fn a_flood_is_swept_then_slowed_and_stopped_at_the_limit() {
    let steps = [400.0, 550.0, 620.0, 900.0, 950.0].map(|charge| orders(&[flood(charge)])[0]);
    assert_eq!(steps.map(|it| it.sweeps), [false, true, true, true, true]);
    assert_eq!(steps.map(|it| it.cleans_oldest), [false, false, false, false, true]);
    let slowed = Pace::Slowed { block_ns: 1500 };
    assert_eq!(steps.map(|it| it.pace), [Pace::Free, Pace::Free, slowed, slowed, STOPPED]);
    assert_eq!((steps[3].reason, steps[3].is_behind), (ThrottleReason::DiskBehind, false));
}

#[test]
fn writers_are_slowed_the_more_the_less_room_is_left() {
    let paces = [620.0, 700.0, 800.0].map(|charge| match orders(&[volume(1, charge, 0.3, 0.0)])[0].pace {
        Pace::Slowed { block_ns } => block_ns,
        other => panic!("{other:?}"),
    });
    assert!(paces[0] < paces[1] && paces[1] < paces[2], "{paces:?}");
}

#[test]
fn rewrites_are_compacted_and_not_slowed() {
    for (charge, victim) in [(900.0, None), (930.0, Some(ZoneId(7)))] {
        let volumes = [volume(7, charge, 0.5, 0.9)];
        let decision = decide(&cache(&volumes), &volumes);
        assert_eq!((decision.victim, decision.orders), (victim, vec![Orders::default()]));
    }
    let waiting = Pace::Stopped { wait_ns: COMPACTION_WAIT_NS };
    assert_eq!(paces(&[volume(7, 950.0, 0.5, 0.9)]), [(waiting, ThrottleReason::Compaction)]);
}

#[test]
fn without_compaction_rewrites_wait_for_the_disk() {
    let volumes = [volume(7, 930.0, 0.2, 0.9)];
    let decision = decide(&CacheFacts { may_compact: false, ..cache(&volumes) }, &volumes);
    assert!(decision.victim.is_none() && matches!(decision.orders[0].pace, Pace::Slowed { .. }));
}

#[test]
fn a_quick_disk_cleans_its_oldest_zones_before_its_writers_are_slowed() {
    let steps =
        [800.0, 870.0, 930.0].map(|charge| orders(&[VolumeFacts { disk: QUICK, ..flood(charge) }])[0]);
    let expected = [(false, true), (true, true), (true, false)];
    assert_eq!(steps.map(|it| (it.cleans_oldest, it.pace == Pace::Free)), expected);
    assert!(steps.iter().all(|it| !it.sweeps));
}

#[test]
fn a_flood_is_stopped_while_a_quiet_neighbour_still_has_room() {
    for quiet in [volume(2, 0.0, 0.0, 0.0), volume(2, 60.0, 0.95, 0.0), volume(2, 130.0, 0.3, 0.9)] {
        let volumes = [flood(745.0), quiet];
        assert_eq!(paces(&volumes), [(STOPPED, ThrottleReason::ShareUsed), FREE]);
        assert_eq!([0, 1].map(|at| orders(&volumes)[at].is_behind), [true, false]);
    }
}

#[test]
fn eleven_floods_leave_a_twelfth_volume_room() {
    let mut volumes = vec![flood(68.0); 11];
    volumes.push(volume(2, 20.0, 0.95, 0.0));
    let paces = paces(&volumes);
    assert!(paces[..11].iter().all(|&(pace, _)| pace == STOPPED) && paces[11] == FREE, "{paces:?}");
}

#[test]
fn a_neighbour_that_does_not_write_back_is_left_no_room() {
    let reader = VolumeFacts { disk: SLOW, ..Default::default() };
    assert_eq!(orders(&[flood(800.0), reader])[0], orders(&[flood(800.0)])[0]);
}

#[test]
fn a_volume_keeps_to_its_maximum() {
    let capped = |charge| [VolumeFacts { most: Some(100.0), ..flood(charge) }];
    assert_eq!(
        (paces(&capped(40.0)), paces(&capped(100.0))),
        (vec![FREE], vec![(STOPPED, ThrottleReason::CacheMax)])
    );
}

#[test]
fn popular_zones_slow_a_flood_but_neither_stop_it_nor_slow_rewrites() {
    let pace = |volumes: [VolumeFacts; 1]| {
        decide(&CacheFacts { popular: 400, ..cache(&volumes) }, &volumes).orders[0].pace
    };
    assert!([400.0, 900.0].iter().all(|&charge| matches!(pace([flood(charge)]), Pace::Slowed { .. })));
    assert_eq!(pace([volume(1, 900.0, 0.6, 0.9)]), Pace::Free);
}

#[test]
fn nobody_waits_for_a_cleaner_that_cannot_help() {
    let (absent, at_once) =
        (VolumeFacts { charge: 950.0, dirty: 900.0, ..Default::default() }, Pace::Stopped { wait_ns: 0 });
    assert_eq!(paces(&[absent, flood(0.0)])[1], (at_once, ThrottleReason::CacheFull));
    let failing = |charge| paces(&[VolumeFacts { disk: None, ..flood(charge) }])[0].0;
    assert_eq!([900.0, 950.0].map(failing), [Pace::Free, at_once]);
}

#[test]
fn at_the_limit_every_volume_is_stopped_whatever_was_observed() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut part = || [0.0, 1.0, random.f64()][random.usize(..3)];
        let volumes: Vec<_> = (0..3).map(|zone| volume(zone, 500.0 * part(), part(), part())).collect();
        let cache =
            CacheFacts { usable: random.usize(..1200), may_compact: random.bool(), ..cache(&volumes) };
        let stopped = |orders: &Orders| matches!(orders.pace, Pace::Stopped { .. });
        assert!(cache.room(0) > 0.0 || decide(&cache, &volumes).orders.iter().all(stopped), "{cache:?}");
    }
}

#[test]
fn compaction_that_frees_no_zone_does_not_take_the_room_of_a_neighbour() {
    let victim = |charge, awaits_claims| {
        let volumes =
            [VolumeFacts { awaits_claims, ..volume(1, charge, 0.8, 0.0) }, volume(2, 20.0, 0.9, 0.9)];
        decide(&cache(&volumes), &volumes).victim
    };
    assert_eq!([victim(700.0, true), victim(740.0, false)], [Some(ZoneId(1)); 2]);
    assert_eq!(victim(740.0, true), None);
}
