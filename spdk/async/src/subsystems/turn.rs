//! A turn that the tasks of one thread get in the order in which they ask for it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use futures_channel::oneshot;

#[derive(Default)]
pub(super) struct Turns {
    is_taken: Cell<bool>,
    /// A subsystem bounds it, by the number of changes that it accepts.
    waiting: RefCell<VecDeque<oneshot::Sender<Turn>>>,
}

impl Turns {
    /// Joins the queue at once, and not only when the result is awaited.
    pub fn take(self: &Rc<Self>) -> impl Future<Output = Turn> + use<> {
        let (give, given) = oneshot::channel();
        self.waiting.borrow_mut().push_back(give);
        if !self.is_taken.replace(true) {
            drop(Turn(Rc::clone(self)));
        }
        async { given.await.expect("a turn that is taken keeps the queue, and is always passed on") }
    }
}

/// Dropping it passes it on.
pub(super) struct Turn(Rc<Turns>);

impl Drop for Turn {
    fn drop(&mut self) {
        let next = self.0.waiting.borrow_mut().pop_front();
        match next {
            Some(next) => drop(next.send(Self(Rc::clone(&self.0)))),
            None => self.0.is_taken.set(false),
        }
    }
}
