//! Puts the guest's fragments together again.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use smoltcp::wire::IpProtocol;

use crate::ip::{Fragment, Packet};

/// One more unfinished packet than this displaces the oldest.
const MAX_PACKETS: usize = 64;
const MAX_PAYLOAD: usize = u16::MAX as usize;
/// Enough for the largest packet on a link of 576 bytes.
const MAX_FRAGMENTS: usize = 128;
/// How long a packet may stay unfinished (RFC 8200, 4.5).
const LIFETIME: Duration = Duration::from_secs(60);

/// What the fragments of one packet have in common.
#[derive(PartialEq)]
struct Key {
    source: IpAddr,
    destination: IpAddr,
    protocol: IpProtocol,
    identification: u32,
}

struct Unfinished {
    key: Key,
    began: Instant,
    payload: Vec<u8>,
    /// The parts of the payload that have come. None overlaps another.
    parts: Vec<std::ops::Range<usize>>,
    /// It is known once the last fragment has come.
    size: Option<usize>,
}

/// A fragment does not go with the earlier ones, which spoils the packet (RFC 5722).
struct Misfit;

impl Unfinished {
    fn add(&mut self, fragment: Fragment, bytes: &[u8]) -> Result<(), Misfit> {
        let part = fragment.offset..fragment.offset + bytes.len();
        let mut earlier = self.parts.iter();
        let overlaps = earlier.any(|other| other.start < part.end && part.start < other.end);
        if overlaps || part.end > MAX_PAYLOAD || self.parts.len() == MAX_FRAGMENTS {
            return Err(Misfit);
        }
        if fragment.is_last {
            self.size = Some(part.end);
        }
        if self.payload.len() < part.end {
            self.payload.resize(part.end, 0);
        }
        self.payload[part.clone()].copy_from_slice(bytes);
        self.parts.push(part);
        Ok(())
    }

    fn is_complete(&self) -> bool {
        let received: usize = self.parts.iter().map(ExactSizeIterator::len).sum();
        self.size == Some(received) && self.payload.len() == received
    }
}

#[derive(Default)]
pub struct Reassembly {
    unfinished: VecDeque<Unfinished>,
}

impl Reassembly {
    /// Takes a packet that is this `fragment`, and returns the whole payload if that completes it.
    pub fn add(&mut self, packet: &Packet, fragment: Fragment) -> Option<Vec<u8>> {
        let key = Key {
            source: packet.header.source,
            destination: packet.header.destination,
            protocol: packet.header.protocol,
            identification: fragment.identification,
        };
        let mut whole = self.take(key);
        whole.add(fragment, packet.payload).ok()?;
        if whole.is_complete() {
            return Some(whole.payload);
        }
        if self.unfinished.len() == MAX_PACKETS {
            self.unfinished.pop_front();
        }
        self.unfinished.push_back(whole);
        None
    }

    /// Removes what has come of a packet, which may be nothing.
    fn take(&mut self, key: Key) -> Unfinished {
        let now = Instant::now();
        self.unfinished.retain(|other| now - other.began < LIFETIME);
        let index = self.unfinished.iter().position(|other| other.key == key);
        let found = index.and_then(|index| self.unfinished.remove(index));
        found.unwrap_or(Unfinished {
            key,
            began: now,
            payload: Vec::new(),
            parts: Vec::new(),
            size: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addresses::{GATEWAY, GUEST};
    use crate::ip::Header;

    /// Adds fragments, each an offset and a text that ends in a full stop if it is the last.
    fn reassemble(fragments: &[(usize, &str)]) -> Option<String> {
        let header = Header::new(GUEST.into(), GATEWAY.into(), IpProtocol::Udp);
        let mut reassembly = Reassembly::default();
        let mut whole = None;
        for &(offset, text) in fragments {
            let fragment = Fragment {
                identification: 1,
                offset,
                is_last: text.ends_with('.'),
            };
            whole = reassembly.add(&Packet::whole(header, text.as_bytes()), fragment);
        }
        whole.map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn fragments_may_come_in_any_order_but_must_fit() {
        let whole = reassemble(&[(16, "end."), (0, "01234567"), (8, "abcdefgh")]);
        assert_eq!(whole.as_deref(), Some("01234567abcdefghend."));
        assert_eq!(reassemble(&[(0, "01234567"), (16, "end.")]), None);
        assert_eq!(reassemble(&[(0, "0123456789"), (8, "end.")]), None);
        assert_eq!(reassemble(&[(16, "01234567"), (8, "the end.")]), None);
    }
}
