//! IP packets of either version, read and written through one type.

use std::net::{IpAddr, Ipv6Addr};

use smoltcp::wire::{
    Error, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpProtocol, IpVersion, Ipv4Packet, Ipv6Packet, Result,
    checksum,
};
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A fragment's offset is a multiple of this.
pub const FRAGMENT_UNIT: usize = 8;
/// IPv4 has the traffic class as two fields, of which ECN is the low one.
const ECN_BITS: u8 = 2;
/// The bit of [`FragmentHeader::offset_and_flags`] that says that more fragments follow.
const MORE_FRAGMENTS: u16 = 1;

/// RFC 8200, 4.5.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct FragmentHeader {
    next_header: u8,
    reserved: u8,
    offset_and_flags: U16,
    identification: U32,
}

/// What a router carries over from a packet's header.
#[derive(Clone, Copy)]
pub struct Marks {
    pub hop_limit: u8,
    pub traffic_class: u8,
}

impl Default for Marks {
    fn default() -> Self {
        Self {
            hop_limit: 64,
            traffic_class: 0,
        }
    }
}

impl Marks {
    /// The marks after the router.
    pub fn forwarded(self) -> Self {
        Self {
            hop_limit: self.hop_limit.saturating_sub(1).max(1),
            ..self
        }
    }
}

/// A packet's header. Both addresses are of one version.
#[derive(Clone, Copy)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpProtocol,
    pub marks: Marks,
}

/// Which part of a packet a fragment is.
#[derive(Clone, Copy)]
pub struct Fragment {
    pub identification: u32,
    pub offset: usize,
    pub is_last: bool,
}

#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub header: Header,
    pub fragment: Option<Fragment>,
    pub payload: &'a [u8],
}

fn as_v6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// A length as a header has it. Only a packet that is merely quoted can be too long.
pub fn length_field(length: usize) -> u16 {
    length.try_into().unwrap_or(u16::MAX)
}

impl Header {
    pub fn new(source: IpAddr, destination: IpAddr, protocol: IpProtocol) -> Self {
        Self {
            source,
            destination,
            protocol,
            marks: Marks::default(),
        }
    }

    /// Its size in a packet that is whole.
    pub fn size(&self) -> usize {
        match self.destination {
            IpAddr::V4(_) => IPV4_HEADER_LEN,
            IpAddr::V6(_) => IPV6_HEADER_LEN,
        }
    }

    /// Its size in a fragment.
    pub fn size_in_fragment(&self) -> usize {
        match self.destination {
            IpAddr::V4(_) => IPV4_HEADER_LEN,
            IpAddr::V6(_) => IPV6_HEADER_LEN + size_of::<FragmentHeader>(),
        }
    }

    /// The checksum for a payload whose own field for it is zero.
    pub fn checksum(&self, payload: &[u8]) -> u16 {
        if self.protocol == IpProtocol::Icmp {
            return !checksum::data(payload);
        }
        // The pseudo-header of IPv4 sums up as that of IPv6 would with shorter addresses.
        let sum_of = |address| match address {
            IpAddr::V4(address) => checksum::data(&address.octets()),
            IpAddr::V6(address) => checksum::data(&address.octets()),
        };
        let sum = !checksum::combine(&[
            sum_of(self.source),
            sum_of(self.destination),
            u8::from(self.protocol).into(),
            length_field(payload.len()),
            checksum::data(payload),
        ]);
        // To UDP, zero means that there is none.
        if sum == 0 { u16::MAX } else { sum }
    }
}

impl<'a> Packet<'a> {
    pub fn whole(header: Header, payload: &'a [u8]) -> Self {
        Self {
            header,
            fragment: None,
            payload,
        }
    }

    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        if bytes.is_empty() {
            return Err(Error);
        }
        match IpVersion::of_packet(bytes)? {
            IpVersion::Ipv4 => Self::parse_v4(bytes),
            IpVersion::Ipv6 => Self::parse_v6(bytes),
        }
    }

    fn parse_v4(bytes: &'a [u8]) -> Result<Self> {
        let packet = Ipv4Packet::new_checked(bytes)?;
        let header = Header {
            source: packet.src_addr().into(),
            destination: packet.dst_addr().into(),
            protocol: packet.next_header(),
            marks: Marks {
                hop_limit: packet.hop_limit(),
                traffic_class: packet.dscp() << ECN_BITS | packet.ecn(),
            },
        };
        let fragment = Fragment {
            identification: packet.ident().into(),
            offset: packet.frag_offset().into(),
            is_last: !packet.more_frags(),
        };
        let is_whole = fragment.offset == 0 && fragment.is_last;
        Ok(Self {
            header,
            fragment: (!is_whole).then_some(fragment),
            payload: packet.payload(),
        })
    }

    fn parse_v6(bytes: &'a [u8]) -> Result<Self> {
        let packet = Ipv6Packet::new_checked(bytes)?;
        let header = Header {
            source: packet.src_addr().into(),
            destination: packet.dst_addr().into(),
            protocol: packet.next_header(),
            marks: Marks {
                hop_limit: packet.hop_limit(),
                traffic_class: packet.traffic_class(),
            },
        };
        let mut packet = Self::whole(header, packet.payload());
        packet.skip_options()?;
        if packet.header.protocol == IpProtocol::Ipv6Frag {
            packet.take_fragment_header()?;
        }
        Ok(packet)
    }

    /// Passes over IPv6's headers of options (RFC 8200, 4.3 and 4.6), which no socket carries on.
    fn skip_options(&mut self) -> Result<()> {
        const UNIT: usize = 8;
        while let IpProtocol::HopByHop | IpProtocol::Ipv6Opts = self.header.protocol {
            let &[next_header, further_units] = self.payload.first_chunk().ok_or(Error)?;
            let size = (1 + usize::from(further_units)) * UNIT;
            self.payload = self.payload.get(size..).ok_or(Error)?;
            self.header.protocol = next_header.into();
        }
        Ok(())
    }

    fn take_fragment_header(&mut self) -> Result<()> {
        let (header, rest) = FragmentHeader::read_from_prefix(self.payload).map_err(|_| Error)?;
        let offset_and_flags = header.offset_and_flags.get();
        self.fragment = Some(Fragment {
            identification: header.identification.get(),
            offset: usize::from(offset_and_flags) / FRAGMENT_UNIT * FRAGMENT_UNIT,
            is_last: offset_and_flags & MORE_FRAGMENTS == 0,
        });
        self.header.protocol = header.next_header.into();
        self.payload = rest;
        Ok(())
    }

    /// Appends the packet to `bytes`.
    pub fn emit(&self, bytes: &mut Vec<u8>) {
        match (self.header.source, self.header.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let mut header = Ipv4Packet::new_unchecked([0; IPV4_HEADER_LEN]);
                header.set_src_addr(source);
                header.set_dst_addr(destination);
                self.complete_v4(&mut header);
                bytes.extend(header.into_inner());
            }
            _ => self.emit_v6_headers(bytes),
        }
        bytes.extend_from_slice(self.payload);
    }

    #[allow(
        clippy::cast_possible_truncation,
        reason = "the header is short, and IPv4 has only the low half of an identification"
    )]
    fn complete_v4(&self, header: &mut Ipv4Packet<[u8; IPV4_HEADER_LEN]>) {
        let marks = self.header.marks;
        header.set_version(4);
        header.set_header_len(IPV4_HEADER_LEN as u8);
        header.set_dscp(marks.traffic_class >> ECN_BITS);
        header.set_ecn(marks.traffic_class);
        header.set_total_len(length_field(IPV4_HEADER_LEN + self.payload.len()));
        header.set_hop_limit(marks.hop_limit);
        header.set_next_header(self.header.protocol);
        if let Some(fragment) = self.fragment {
            header.set_ident(fragment.identification as u16);
            header.set_frag_offset(length_field(fragment.offset));
            header.set_more_frags(!fragment.is_last);
        }
        header.fill_checksum();
    }

    fn emit_v6_headers(&self, bytes: &mut Vec<u8>) {
        let mut header = Ipv6Packet::new_unchecked([0; IPV6_HEADER_LEN]);
        header.set_version(6);
        header.set_traffic_class(self.header.marks.traffic_class);
        header.set_hop_limit(self.header.marks.hop_limit);
        header.set_src_addr(as_v6(self.header.source));
        header.set_dst_addr(as_v6(self.header.destination));
        let Some(fragment) = self.fragment else {
            header.set_next_header(self.header.protocol);
            header.set_payload_len(length_field(self.payload.len()));
            return bytes.extend(header.into_inner());
        };
        let flags = if fragment.is_last { 0 } else { MORE_FRAGMENTS };
        let extension = FragmentHeader {
            next_header: self.header.protocol.into(),
            reserved: 0,
            offset_and_flags: (length_field(fragment.offset) | flags).into(),
            identification: fragment.identification.into(),
        };
        header.set_next_header(IpProtocol::Ipv6Frag);
        header.set_payload_len(length_field(size_of_val(&extension) + self.payload.len()));
        bytes.extend(header.into_inner());
        bytes.extend(extension.as_bytes());
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.header.size_in_fragment() + self.payload.len());
        self.emit(&mut bytes);
        bytes
    }
}
