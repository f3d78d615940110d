//! Requests to a software vCPU to forget what it has cached about a page.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

/// Beyond this many distinct requests, a mailbox holds [`Mail::Everything`] instead.
pub(crate) const CAPACITY: usize = 256;

/// A request to a vCPU. A page is named by the guest-physical address of its first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mail {
    /// Drop the code cached from this page. The claim on it is gone already.
    InvalidateCode(u64),
    /// Drop every writable TLB entry for this page, then call
    /// [`Page::release_write`](crate::Page::release_write).
    RevokeWrite(u64),
    /// Drop all cached code and all TLB entries. Nothing need be released: whoever minds a claim
    /// asks again.
    Everything,
}

/// The bounded queue of [`Mail`] for one vCPU.
#[derive(Default)]
pub struct Mailbox {
    pending: AtomicBool,
    mail: Mutex<Vec<Mail>>,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Mailbox {
    /// Sets the function that is called, on the sender's thread, after each posting. Only the first
    /// one is kept.
    pub fn set_waker(&self, waker: impl Fn() + Send + Sync + 'static) {
        _ = self.waker.set(Box::new(waker));
    }

    /// Whether there is mail to take.
    #[inline]
    pub fn has_mail(&self) -> bool {
        self.pending.load(Ordering::SeqCst)
    }

    /// Empties the mailbox.
    pub fn take(&self) -> Vec<Mail> {
        let mut mail = self.mail.lock();
        self.pending.store(false, Ordering::SeqCst);
        std::mem::take(&mut *mail)
    }

    pub(crate) fn post(&self, item: Mail) {
        self.post_then(item, || ());
    }

    /// Posts `item`, and runs `then` after it has become visible but before the vCPU can take it.
    pub(crate) fn post_then(&self, item: Mail, then: impl FnOnce()) {
        let mut mail = self.mail.lock();
        let is_covered = mail.first() == Some(&Mail::Everything) || mail.contains(&item);
        if !is_covered {
            if item == Mail::Everything || mail.len() == CAPACITY {
                *mail = vec![Mail::Everything];
            } else {
                mail.push(item);
            }
        }
        self.pending.store(true, Ordering::SeqCst);
        if let Some(waker) = self.waker.get() {
            waker();
        }
        then();
    }
}
