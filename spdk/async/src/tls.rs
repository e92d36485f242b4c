//! Keeps the target from sending TLS session tickets, on which Linux's NVMe/TCP host drops its connection.
//!
//! Upstream SPDK has no setting for that. A program that links SPDK statically can invoke
//! [`send_no_tls_tickets`](crate::send_no_tls_tickets), and give the linker `--wrap` for the function that the macro
//! names.

/// Defines the wrapper of `SSL_set_accept_state`. See [the module](crate::tls).
#[macro_export]
macro_rules! send_no_tls_tickets {
    () => {
        const _: () = {
            use $crate::sys::{SSL, SSL_set_accept_state, SSL_set_num_tickets};

            unsafe extern "C" {
                fn __real_SSL_set_accept_state(_: *mut SSL);
            }

            $crate::same_signature!(
                SSL_set_accept_state,
                __real_SSL_set_accept_state,
                __wrap_SSL_set_accept_state
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_SSL_set_accept_state(connection: *mut SSL) {
                // SAFETY: the caller passes a connection whose handshake has not begun.
                unsafe {
                    SSL_set_num_tickets(connection, 0);
                    __real_SSL_set_accept_state(connection);
                }
            }
        };
    };
}
