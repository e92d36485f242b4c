//! JSON-RPC methods as async functions with serde types. Each request gets exactly one reply.

use std::ffi::CStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use spdk_sys as sys;

use crate::logging::c_text;
use crate::{Executor, json};

/// JSON-RPC's code for parameters that are not valid.
pub const INVALID_PARAMS: i32 = sys::SPDK_JSONRPC_ERROR_INVALID_PARAMS;

/// A refusal.
#[derive(Debug)]
pub struct RpcError {
    /// A negated `errno`, or [`INVALID_PARAMS`].
    pub code: i32,
    /// The cause, for a person.
    pub message: String,
}

/// A method that is served, on the application thread, once the subsystems are up.
pub trait Method: 'static {
    /// Its name.
    const NAME: &'static CStr;
    /// Its parameters. A request without any reads as an empty object.
    type Params: DeserializeOwned;

    /// Does the work.
    fn call(params: Self::Params) -> impl Future<Output = Result<impl Serialize, impl Into<RpcError>>>;
}

/// Adds a method. Call it before the application starts.
pub fn register<M: Method>() {
    // SAFETY: the name is terminated, and the handler has the right signature.
    unsafe { sys::spdk_rpc_register_method(M::NAME.as_ptr(), Some(handle::<M>), sys::SPDK_RPC_RUNTIME) };
}

fn decode<P: DeserializeOwned>(params: Value) -> Result<P, String> {
    if !params.is_object() {
        return Err("the parameters must be an object".to_owned());
    }
    serde_path_to_error::deserialize(params).map_err(|error| error.to_string())
}

unsafe extern "C" fn handle<M: Method>(
    request: *mut sys::spdk_jsonrpc_request,
    params: *const sys::spdk_json_val,
) {
    // SAFETY: the server passes null or a parsed value.
    let params = if params.is_null() { Ok(Map::new().into()) } else { unsafe { json::read(params) } };
    Executor::current().spawn(async move {
        let outcome = match params.and_then(decode) {
            Ok(params) => M::call(params).await.map_err(Into::into),
            Err(message) => Err(RpcError { code: INVALID_PARAMS, message }),
        };
        // SAFETY: a request stays valid until its reply, even if its client has gone.
        unsafe {
            match outcome {
                Ok(result) => {
                    let writer = sys::spdk_jsonrpc_begin_result(request);
                    json::write(writer, &result);
                    sys::spdk_jsonrpc_end_result(request, writer);
                }
                Err(RpcError { code, message }) => {
                    sys::spdk_jsonrpc_send_error_response(request, code, c_text(&message).as_ptr());
                }
            }
        }
    });
}
