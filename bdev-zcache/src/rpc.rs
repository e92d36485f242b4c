//! The table of RPC methods.

use std::ffi::CStr;

use async_spdk::rpc::{self, Method, RpcError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use zcache_control::{Refusal, RefusalKind};

use crate::error::rpc_error;
use crate::methods;

/// SPDK's JSON-RPC errors carry only a code and a message. So a caller that needs the kind of a refusal sets this
/// parameter, and gets the refusal as a result.
const AS_RESULT: &str = "refusal_as_result";

async fn answer<P: DeserializeOwned, T: Serialize>(
    mut params: Map<String, Value>,
    call: impl AsyncFnOnce(P, bool) -> Result<T, Refusal>,
) -> Result<Value, RpcError> {
    let Value::Bool(as_result) = params.remove(AS_RESULT).unwrap_or(false.into()) else {
        return Err(rpc_error(
            RefusalKind::Parameter.because(format_args!("{AS_RESULT} must be true or false")),
        ));
    };
    let outcome = match serde_path_to_error::deserialize(Value::from(params)) {
        Ok(params) => call(params, as_result).await,
        Err(error) => Err(RefusalKind::Parameter.because(error)),
    };
    match outcome {
        Ok(result) => Ok(json!(result)),
        Err(refusal) if as_result => Ok(json!(refusal)),
        Err(refusal) => Err(rpc_error(refusal)),
    }
}

macro_rules! methods {
    ($($name:literal => $call:expr,)+) => {
        pub(crate) fn register() {$({
            struct Handler;

            impl Method for Handler {
                const NAME: &'static CStr = $name;
                type Params = Map<String, Value>;

                async fn call(params: Self::Params) -> Result<impl Serialize, impl Into<RpcError>> {
                    answer(params, $call).await
                }
            }

            rpc::register::<Handler>();
        })+}
    };
}

methods! {
    c"bdev_zcache_create" => async |params, _| methods::create(params).await,
    c"bdev_zcache_delete" => async |params, _| methods::delete(params).await,
    c"bdev_zcache_get_stats" => async |params, _| methods::get_stats(params).await,
    c"bdev_zcache_get_zones" => async |params, _| methods::get_zones(params).await,
    c"bdev_zcache_get_sizing" => async |params, _| methods::get_sizing(params).await,
    c"bdev_zcache_set_options" => async |params, _| methods::set_options(params).await,
    c"bdev_zcache_clean" => async |params, _| methods::clean(params).await,
    c"bdev_zcache_verify" => async |params, _| methods::verify(params).await,
    c"bdev_zcache_warm" => async |params, _| methods::warm(params).await,
    c"bdev_zcache_move" => async |params, _| methods::relocate(params).await,
    c"bdev_zcache_get_faults" => async |params, _| methods::get_faults(params).await,
    c"bdev_zcache_forget" => async |params, _| methods::forget(params).await,
    c"bdev_zcache_check" => methods::check,
}
