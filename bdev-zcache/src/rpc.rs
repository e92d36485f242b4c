//! The table of RPC methods.

use std::ffi::CStr;

use async_spdk::rpc::{self, Method, RpcError};
use serde::Serialize;

use crate::params::*;
use crate::{control, create, relocate};

macro_rules! methods {
    ($($name:literal($params:ty) => $call:expr,)+) => {
        pub(crate) fn register() {$({
            struct Handler;

            impl Method for Handler {
                const NAME: &'static CStr = $name;
                type Params = $params;

                async fn call(params: $params) -> Result<impl Serialize, impl Into<RpcError>> {
                    $call(params).await
                }
            }

            rpc::register::<Handler>();
        })+}
    };
}

methods! {
    c"bdev_zcache_create"(CreateParams) => create::create,
    c"bdev_zcache_delete"(DeleteParams) => control::delete,
    c"bdev_zcache_get_stats"(StatsParams) => control::get_stats,
    c"bdev_zcache_get_zones"(NameParams) => control::get_zones,
    c"bdev_zcache_set_options"(SetOptionsParams) => control::set_options,
    c"bdev_zcache_clean"(NameParams) => control::clean,
    c"bdev_zcache_verify"(NameParams) => control::verify,
    c"bdev_zcache_warm"(WarmParams) => control::warm,
    c"bdev_zcache_move"(MoveParams) => relocate::relocate,
    c"bdev_zcache_get_faults"(NoParams) => control::get_faults,
    c"bdev_zcache_forget"(ForgetParams) => control::forget,
    c"bdev_zcache_check"(CheckCall) => control::check,
}
