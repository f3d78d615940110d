//! Tells a system call's first try from its second.
//!
//! When a call on a path gets ESTALE, Linux looks each name up afresh, and tries once more. That is
//! our only way to correct the guest's cache. The program sees a second ESTALE.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// More threads than are between two tries at once.
const MOST_REFUSALS: usize = 256;

struct Refusal {
    thread: u32,
    /// What the guest was wrong about.
    node: u64,
    /// The node that the second try has just been given, with its file. The host may replace that
    /// too before the guest opens it.
    found: Option<(u64, Arc<OwnedFd>)>,
}

#[derive(Default)]
pub struct Retries {
    /// The thread of the guest that has made the request at hand.
    thread: u32,
    refusals: VecDeque<Refusal>,
}

impl Retries {
    pub fn begin_request(&mut self, thread: u32) {
        self.thread = thread;
    }

    fn refusal(&self) -> Option<&Refusal> {
        let mut refusals = self.refusals.iter();
        refusals.find(|refusal| refusal.thread == self.thread)
    }

    /// Notes that the thread gets ESTALE because of this node.
    pub fn refuse(&mut self, node: u64) {
        self.settle();
        if self.refusals.len() == MOST_REFUSALS {
            self.refusals.pop_front();
        }
        self.refusals.push_back(Refusal {
            thread: self.thread,
            node,
            found: None,
        });
    }

    /// Whether the thread may be on a second try.
    pub fn was_refused(&self) -> bool {
        self.refusal().is_some()
    }

    /// Whether the thread is back at this node, so that no name has led it there.
    pub fn was_refused_for(&self, node: u64) -> bool {
        self.refusal().is_some_and(|refusal| refusal.node == node)
    }

    /// Keeps the file that the thread has looked up, if this is a second try.
    pub fn note_lookup(&mut self, node: u64, file: OwnedFd) {
        let mut refusals = self.refusals.iter_mut();
        if let Some(refusal) = refusals.find(|refusal| refusal.thread == self.thread) {
            refusal.found = Some((node, Arc::new(file)));
        }
    }

    /// A node's file, if the thread's second try has just looked it up.
    pub fn just_found(&self, node: u64) -> Option<Arc<OwnedFd>> {
        let (found, file) = self.refusal()?.found.as_ref()?;
        (*found == node).then(|| file.clone())
    }

    /// Lets go of a node's file.
    pub fn release(&mut self, node: u64) {
        for refusal in &mut self.refusals {
            refusal.found.take_if(|(found, _)| *found == node);
        }
    }

    /// Notes that the thread's call has come to its end.
    pub fn settle(&mut self) {
        let thread = self.thread;
        self.refusals.retain(|refusal| refusal.thread != thread);
    }
}
