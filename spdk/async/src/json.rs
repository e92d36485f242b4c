//! Converts between SPDK's JSON and serde's. SPDK's parser bounds the size and the nesting.

use std::ffi::{c_int, c_void};

use serde::Serialize;
use serde_json::{Map, Value};
use spdk_sys as sys;

/// Copies a parsed value.
///
/// # Safety
/// `token` must start a whole value from SPDK's parser, with its strings decoded.
pub(crate) unsafe fn read(token: *const sys::spdk_json_val) -> Result<Value, String> {
    // SAFETY: a value's tokens are contiguous, and `spdk_json_val_len` counts them.
    let tokens = unsafe { std::slice::from_raw_parts(token, sys::spdk_json_val_len(token)) };
    // SAFETY: the caller vouches for the tokens.
    unsafe { read_next(&mut tokens.iter()) }?.ok_or_else(|| "the value is empty".to_owned())
}

/// The next value or key, or `None` at the end of an array or object.
///
/// # Safety
/// As for [`read`].
unsafe fn read_next(tokens: &mut std::slice::Iter<sys::spdk_json_val>) -> Result<Option<Value>, String> {
    let Some(token) = tokens.next() else { return Ok(None) };
    // SAFETY: this is used only on strings and numbers, whose `len` counts the bytes at `start`.
    let text = || unsafe { std::slice::from_raw_parts(token.start.cast::<u8>(), token.len as usize) };
    // SAFETY: the rest of the same tokens.
    let mut next = || unsafe { read_next(tokens) };
    Ok(Some(match token.type_ {
        sys::SPDK_JSON_VAL_NULL => Value::Null,
        sys::SPDK_JSON_VAL_TRUE => true.into(),
        sys::SPDK_JSON_VAL_FALSE => false.into(),
        sys::SPDK_JSON_VAL_NUMBER => serde_json::from_slice(text())
            .map_err(|_| format!("the number {} is out of range", String::from_utf8_lossy(text())))?,
        sys::SPDK_JSON_VAL_STRING | sys::SPDK_JSON_VAL_NAME => String::from_utf8_lossy(text()).into(),
        sys::SPDK_JSON_VAL_ARRAY_BEGIN => {
            std::iter::from_fn(|| next().transpose()).collect::<Result<_, _>>()?
        }
        sys::SPDK_JSON_VAL_OBJECT_BEGIN => {
            let mut object = Map::new();
            while let Some(Value::String(key)) = next()? {
                if object.insert(key.clone(), next()?.unwrap_or_default()).is_some() {
                    return Err(format!("the key `{key}` is given twice"));
                }
            }
            object.into()
        }
        _ => return Ok(None),
    }))
}

/// Writes `value` as the next value of `writer`.
///
/// # Safety
/// `writer` must be open.
pub(crate) unsafe fn write(writer: *mut sys::spdk_json_write_ctx, value: &impl Serialize) {
    let text = serde_json::to_vec(value).unwrap_or_else(|_| b"null".to_vec());
    // SAFETY: the caller vouches for the writer, which copies the text.
    unsafe { sys::spdk_json_write_val_raw(writer, text.as_ptr().cast(), text.len()) };
}

/// What `fill` writes to the open writer that it is given; null if that is no whole value.
pub(crate) fn capture(fill: impl FnOnce(*mut sys::spdk_json_write_ctx)) -> Value {
    unsafe extern "C" fn append(text: *mut c_void, data: *const c_void, bytes: usize) -> c_int {
        // SAFETY: `capture` passed its vector, and SPDK passes `bytes` bytes.
        unsafe {
            (*text.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(data.cast(), bytes))
        };
        0
    }
    let mut text = Vec::<u8>::new();
    // SAFETY: the vector outlives the writer.
    let writer = unsafe { sys::spdk_json_write_begin(Some(append), (&raw mut text).cast(), 0) };
    if !writer.is_null() {
        fill(writer);
        // SAFETY: the writer is open, and is not used again.
        unsafe { sys::spdk_json_write_end(writer) };
    }
    serde_json::from_slice(&text).unwrap_or_default()
}
