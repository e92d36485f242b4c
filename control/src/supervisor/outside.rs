//! What the supervisor needs beside the [`crate::Machine`]. Any call that touches a device may never return.
#![allow(async_fn_in_trait, reason = "every future stays on the control plane's thread")]

use serde_json::Value;

use super::plan::{Outlet, Spec};
use crate::fault::Fault;
use crate::machine::Role;
use crate::refusal::Refusal;

/// Where a device's address leads now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Presence {
    /// To this file or device. The text is the same for every address that leads there.
    At(String),
    /// Nowhere.
    Absent {
        /// Why.
        cause: String,
        /// Whether the config allows a new file in its place.
        can_make: bool,
    },
}

/// Opens the devices that the file names.
pub trait Site: 'static {
    /// Looks for a device. `name` tells devices in memory apart.
    async fn find(&self, name: &str, spec: &Spec) -> Result<Presence, Refusal>;
    /// Opens a device for this process alone, and writes nothing. Returns its bdev, which is named after `name`, and
    /// where the address led.
    async fn open(&self, role: Role, name: &str, spec: &Spec) -> Result<(String, String), Refusal>;
    /// Closes a device, whose bdev may be gone already. Until then, no other gets the bdev's name.
    async fn close(&self, bdev: &str);
    /// Makes the empty file of a device.
    async fn make(&self, spec: &Spec) -> Result<(), Refusal>;
    /// Removes a file that was just made, and that nothing has written.
    async fn unmake(&self, spec: &Spec);
    /// The device that has these keys, which an earlier config gave.
    fn spec_of(&self, keys: &Value) -> Option<Spec>;
    /// A small device in memory, to stand in for a missing flash.
    fn stand_in(&self) -> Spec;
    /// What the process is short of now.
    async fn shortages(&self) -> Vec<Fault>;
}

/// A way for hosts to reach volumes. It learns of a volume's new size, and of its end, from the volume's bdev.
pub trait Export: 'static {
    /// What the file says of it.
    type Plan;

    /// Refuses a plan, or says what it would change, a line for each change.
    async fn check(&self, plan: &Self::Plan, is_start: bool) -> Result<Vec<String>, Refusal>;
    /// Undoes what a check has prepared for a plan that is not adopted.
    async fn discard(&self);
    /// Makes the plan its own, and shuts out the hosts that it no longer admits. A failure leaves a part undone.
    async fn adopt(&self, plan: Self::Plan) -> Result<(), Refusal>;
    /// Offers a volume to the hosts, unless it is offered there already.
    async fn add(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal>;
    /// Takes a volume from the hosts. For a namespace, the volume has no running request.
    async fn remove(&self, volume: &str, outlet: &Outlet) -> Result<(), Refusal>;
    /// Waits until a volume's local outlets have no running request. They start none until the result is dropped.
    async fn hold(&self, volume: &str) -> impl Sized;
    /// Lets hosts connect, and takes away what the plan lacks. It comes after the volumes, since a host drops those
    /// that it misses. Returns what is still to do, and is repeated until that is nothing.
    async fn open(&self) -> Vec<Fault>;
    /// The outlets that were added and do not work.
    fn faults(&self) -> Vec<Fault>;
}
