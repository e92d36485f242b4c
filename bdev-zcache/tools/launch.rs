//! Runs one of SPDK's own C programs with the zcache module. The root `build.rs` compiles the program.

/// Defines `main` to register the module and then call `$main`, the renamed `main` of `$library`.
macro_rules! launch {
    ($main:ident in $library:literal $(, $other:literal)*) => {
        #[cfg($main)]
        fn main() -> std::process::ExitCode {
            use std::ffi::{CString, c_char, c_int};
            use std::os::unix::ffi::OsStringExt;

            #[link(name = $library, kind = "static", modifiers = "+whole-archive")]
            $(#[link(name = $other)])*
            unsafe extern "C" {
                fn $main(count: c_int, arguments: *mut *mut c_char) -> c_int;
            }

            let terminated = std::env::args_os().filter_map(|argument| CString::new(argument.into_vec()).ok());
            let mut texts: Vec<Vec<u8>> = terminated.map(CString::into_bytes_with_nul).collect();
            let mut arguments: Vec<*mut c_char> = texts.iter_mut().map(|text| text.as_mut_ptr().cast()).collect();
            let count = arguments.len() as c_int;
            arguments.push(std::ptr::null_mut());
            bdev_zcache::register();
            async_spdk::stacking::install(Default::default());
            // SAFETY: these are the arguments of a C `main`: writable, terminated, and alive until it returns.
            let code = unsafe { $main(count, arguments.as_mut_ptr()) };
            std::process::ExitCode::from(if code == 0 { 0 } else { (code as u8).max(1) })
        }

        #[cfg(not($main))]
        fn main() -> std::process::ExitCode {
            eprintln!(
                "{} was built without SPDK's {}; the build's warnings say why. Run `make build`, \
                 with SPDK_DIR unset or naming a built source tree of SPDK.",
                env!("CARGO_BIN_NAME"),
                $library
            );
            std::process::ExitCode::FAILURE
        }
    };
}

pub(crate) use launch;
