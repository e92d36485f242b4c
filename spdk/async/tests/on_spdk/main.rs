//! Runs every scenario inside one real SPDK application, on its application thread.

mod abandoned;
mod files;
mod hangs;
mod host;
mod rig;
mod scenarios;

use std::time::Duration;

use async_spdk::app::{self, AppOptions};
use async_spdk::{Executor, blocking};
use serde_json::json;

const PATIENCE: Duration = Duration::from_secs(120);

macro_rules! run {
    ($module:ident: $($scenario:ident),+ $(,)?) => {$(
        $module::$scenario().await;
        println!("test {} ... ok", stringify!($scenario));
    )+};
}

async fn run_all() {
    run!(scenarios:
        a_dropped_transfer_keeps_its_buffer_until_the_device_completes,
        a_request_completes_once_and_only_after_its_dropped_operation,
        a_dropped_request_fails,
        a_full_slab_delays_requests_and_loses_none,
        a_shortage_of_spdk_requests_is_waited_out,
        any_range_of_any_vectors_is_transferred,
        warm_io_allocates_nothing,
        unaligned_and_outlying_operations_fail,
        removal_waits_for_operations_and_fails_later_ones,
        a_claim_excludes_writers_until_it_is_closed,
        appends_report_their_place,
        other_threads_wake_tasks,
    );
    run!(hangs:
        jobs_that_hang_hold_up_no_other,
        a_result_that_is_not_taken_is_dropped_off_the_reactor,
        one_stuck_operation_shows_among_others_that_flow,
        a_wait_on_another_thread_shows_until_its_channel_ends,
    );
    run!(files:
        the_open_file_is_used_wherever_its_path_leads,
        a_file_is_closed_when_its_deletion_is_reported,
        a_failed_read_of_an_emptied_file_removes_its_bdev,
    );
}

fn first_allowed_core() -> u32 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap();
    list.trim().split([',', '-']).next().unwrap().parse().unwrap()
}

fn main() {
    if abandoned::folder().is_none() {
        let has_run = abandoned::only_the_hung_device_stays_locked_and_only_until_it_answers();
        let outcome = if has_run { "ok" } else { "ignored, it needs root and loop devices" };
        println!("test only_the_hung_device_stays_locked_and_only_until_it_answers ... {outcome}");
    }
    let malloc = |name| json!({"name": name, "num_blocks": 8192, "block_size": 512});
    let config = json!({"subsystems": [{"subsystem": "bdev", "config": [
        {"method": "bdev_set_options", "params": {"bdev_io_pool_size": rig::SPDK_REQUESTS, "bdev_io_cache_size": 16}},
        {"method": "bdev_malloc_create", "params": malloc("ram")},
        {"method": "bdev_malloc_create", "params": malloc("under_zones")},
        {"method": "bdev_zone_block_create",
         "params": {"name": "zones", "base_bdev": "under_zones", "zone_capacity": 384, "optimal_open_zones": 1}},
    ]}]});
    // A process that is abandoned removes nothing, so its folder lies within its parent's.
    let folder = tempfile::tempdir_in(abandoned::folder().unwrap_or_else(std::env::temp_dir)).unwrap();
    let options = AppOptions {
        name: "on_spdk".to_owned(),
        cores: vec![first_allowed_core()],
        memory_mib: 512,
        hugepages: false,
        pci: false,
        rpc_socket: rig::RPC_SOCKET.get_or_init(|| folder.path().join("rpc")).clone(),
        json_config: Some(config.to_string().into_bytes()),
        core_locks: false,
        quiet: false,
    };
    rig::module();
    std::thread::spawn(|| {
        std::thread::sleep(PATIENCE);
        eprintln!("a scenario hangs");
        std::process::abort();
    });
    let outcome = app::run(options, || {
        Executor::current().spawn(async {
            if let Some(folder) = abandoned::folder() {
                return abandoned::be_abandoned(folder).await;
            }
            run_all().await;
            blocking::spawn_thread("stopper", || app::stop(7)).unwrap();
        });
    });
    assert_eq!(outcome, Err(app::AppError::Stopped(7)));
    app::stop(1);
}
