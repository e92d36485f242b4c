//! The periodic work: it commits the journal, so that new clean copies survive a crash, and gives the
//! policies and each volume's tasks a regular chance to run.

use std::rc::Rc;

use super::context::Context;
use super::roster::Roster;
use super::sizing::Sizing;
use super::volumes::Volumes;
use super::zones::Zones;
use crate::device::platform::Platform;

const PERIOD_NS: u64 = 400_000_000;

pub(super) async fn run<P: Platform>(
    context: Rc<Context<P>>,
    zones: Rc<Zones<P>>,
    roster: Rc<Roster<P>>,
    volumes: Rc<Volumes<P>>,
    sizing: Rc<Sizing<P>>,
) {
    let status = &context.cache.status;
    let (mut next_ns, mut last_blocks) = (context.now_ns(), 0);
    loop {
        next_ns = (next_ns + PERIOD_NS).max(context.now_ns());
        context.wait_for(next_ns, || !context.is_running()).await;
        if !context.is_running() {
            return;
        }
        roster.plan_classes();
        context.count_writes();
        sizing.catch_up();
        let now_blocks = zones.now_blocks();
        status.conditions.quiet.set(std::mem::replace(&mut last_blocks, now_blocks) == now_blocks);
        volumes.beat().await;
        status.request_commit(status.ticket());
        zones.observe_next().await;
        zones.survey();
        zones.wake_supplier();
    }
}
