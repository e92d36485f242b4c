//! A queue's list of outstanding requests, which is one of C's tail queues. SPDK frees a disconnected queue once
//! that list is empty. Only the queue's own thread may use the list.

use std::ptr;

use spdk_sys::{spdk_nvmf_qpair as Queue, spdk_nvmf_request as Request};

/// # Safety
/// The queue must live, and its list must not change, while the result is used.
pub(super) unsafe fn all(queue: *mut Queue) -> impl Iterator<Item = *mut Request> {
    let some = |request: *mut Request| (!request.is_null()).then_some(request);
    // SAFETY: the caller vouches for the list, and so for its members.
    unsafe {
        std::iter::successors(some((*queue).outstanding.tqh_first), move |last| some((**last).link.tqe_next))
    }
}

/// # Safety
/// The request must be pending, and on no list.
pub(super) unsafe fn push(request: *mut Request) {
    // SAFETY: the request keeps its queue, whose `tqh_last` points to the null link at the end of the list.
    unsafe {
        let list = &raw mut (*(*request).qpair).outstanding;
        (*request).link.tqe_next = ptr::null_mut();
        (*request).link.tqe_prev = (*list).tqh_last;
        *(*list).tqh_last = request;
        (*list).tqh_last = &raw mut (*request).link.tqe_next;
    }
}

/// # Safety
/// The request must be on its queue's list.
pub(super) unsafe fn remove(request: *mut Request) {
    // SAFETY: its neighbours are on the list too, and `tqe_prev` points to the link that leads to it.
    unsafe {
        let (next, link) = ((*request).link.tqe_next, (*request).link.tqe_prev);
        if next.is_null() {
            (*(*request).qpair).outstanding.tqh_last = link;
        } else {
            (*next).link.tqe_prev = link;
        }
        *link = next;
    }
}
