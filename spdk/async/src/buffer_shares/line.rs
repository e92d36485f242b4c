//! The line in which requests wait for buffers, if their transport cannot resume them. That is RDMA before SPDK 26.05.
//!
//! On each poll, such a transport asks for the buffers of the first request only. It also takes requests out of the line
//! without a word, when they are aborted or their queue dies. So they all stay in its line, and only their order changes.

use std::ptr;

use super::{Group, Request};

/// Moves the requests that `may_pass` to the front. Both they and the others keep their order.
///
/// # Safety
/// This must be the group's thread. The transport may be walking the line, since each link still leads to a request in it.
pub(super) unsafe fn let_pass(group: *mut Group, mut may_pass: impl FnMut(*mut Request) -> bool) {
    // SAFETY: the caller vouches for the line, whose requests are alive. Each end points to a link in one of them, or to the
    // start of its part.
    unsafe {
        let (line, mut first_behind) = (&raw mut (*group).pending_buf_queue, ptr::null_mut());
        let (mut front_end, mut back_end) = (&raw mut (*line).stqh_first, &raw mut first_behind);
        let mut next = (*line).stqh_first;
        while !next.is_null() {
            let end = if may_pass(next) { &mut front_end } else { &mut back_end };
            **end = next;
            *end = &raw mut (*next).buf_link.stqe_next;
            next = **end;
        }
        *back_end = ptr::null_mut();
        *front_end = first_behind;
        (*line).stqh_last = if first_behind.is_null() { front_end } else { back_end };
    }
}

/// It changes when a request joins the line.
///
/// # Safety
/// This must be the group's thread.
pub(super) unsafe fn end(group: *mut Group) -> usize {
    // SAFETY: the caller vouches for the group.
    unsafe { (*group).pending_buf_queue.stqh_last.addr() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_choice_of_requests_passes_in_order_and_the_line_can_grow_afterwards() {
        const COUNT: u32 = 5;
        for passing in 0..1 << COUNT {
            let passes = |number: u32| passing >> number & 1 == 1;
            let mut requests: Vec<_> =
                (0..=COUNT).map(|length| Request { length, ..Request::default() }).collect();
            let (requests, mut group) = (requests.as_mut_ptr(), Group::default());
            let group = &raw mut group;
            // SAFETY: the group and the requests outlive the line.
            let order: Vec<_> = unsafe {
                (*group).pending_buf_queue.stqh_last = &raw mut (*group).pending_buf_queue.stqh_first;
                let join = move |number: u32| {
                    let request = requests.add(number as usize);
                    *(*group).pending_buf_queue.stqh_last = request;
                    (*group).pending_buf_queue.stqh_last = &raw mut (*request).buf_link.stqe_next;
                };
                (0..COUNT).for_each(join);
                let_pass(group, |request| passes((*request).length));
                join(COUNT);
                let first = (*group).pending_buf_queue.stqh_first.as_ref();
                std::iter::successors(first, |it| it.buf_link.stqe_next.as_ref())
                    .map(|it| it.length)
                    .collect()
            };
            let (front, back): (Vec<_>, Vec<_>) = (0..=COUNT).partition(|number| passes(*number));
            assert_eq!(order, [front, back].concat());
        }
    }
}
