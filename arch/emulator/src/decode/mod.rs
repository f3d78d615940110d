//! From bytes to an [`Insn`] with its handler.

mod dispatch;
mod features;
mod insn;

use iced_x86::{Decoder, DecoderError, DecoderOptions, EncodingKind, Instruction};
pub use insn::Insn;
pub(crate) use insn::{HIGH_BYTE, Handler, IMMEDIATE, MEMORY, NO_BASE, RIP_BASE};
use vmm_x86::cpuid::Feature;
use vmm_x86::paging::{PAGE_OFFSET, is_canonical};
use vmm_x86::segment::SegReg;

use crate::cpu::Cpu;
use crate::execute::Stop;
use crate::fault::Fault;
use crate::memory::code::CodeAddress;
use crate::memory::host::HostBytes;
use crate::memory::walk::Access;
use crate::platform::Page;

/// No instruction is longer.
pub const MAX_LENGTH: usize = 15;
/// How much of a page is copied at a time to be decoded.
const WINDOW: usize = 128;

fn undefined(_: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    Err(Fault::UD)
}

fn too_long(_: &mut Cpu, _: &Insn) -> Result<(), Fault> {
    Err(Fault::GP0)
}

impl Cpu {
    pub(crate) fn decoder_options(&self) -> u32 {
        let unless = |feature, option| if self.cpuid.has(feature) { 0 } else { option };
        let vendor = if self.is_amd() {
            DecoderOptions::AMD
        } else {
            0
        };
        vendor
            | DecoderOptions::NO_WBNOINVD
            | unless(Feature::Bmi1, DecoderOptions::NO_MPFX_0FBC)
            | unless(Feature::Lzcnt, DecoderOptions::NO_MPFX_0FBD)
            | unless(Feature::LahfLm, DecoderOptions::NO_LAHF_SAHF_64)
    }

    fn decoder<'a>(&self, bytes: &'a [u8]) -> Decoder<'a> {
        Decoder::new(self.derived.code_bits.into(), bytes, self.decoder_options())
    }

    /// Decodes the next instruction of `bytes`, which `decoder` reads, unless they end within it.
    fn decode_next(&self, decoder: &mut Decoder, bytes: &[u8]) -> Option<Insn> {
        let bytes = &bytes[decoder.position()..];
        decoder.set_ip(0);
        let raw = decoder.decode();
        if decoder.last_error() == DecoderError::NoMoreBytes {
            return None;
        }
        let mut insn = Insn::new(raw, &bytes[..raw.len()], self.derived.code_bits, undefined);
        if raw.is_invalid() {
            let options = self.decoder_options() | DecoderOptions::NO_INVALID_CHECK;
            let unchecked = || Decoder::new(decoder.bitness(), bytes, options).decode();
            if raw.len() == MAX_LENGTH && unchecked().is_invalid() {
                insn.handler = too_long;
            }
            return Some(insn);
        }
        let handler = if self.offers(&raw) {
            dispatch::handler(&mut insn)
        } else {
            None
        };
        match handler {
            Some(handler) => insn.handler = handler,
            // What raises #UD must not look like an instruction to the translator.
            None => insn.raw = Instruction::default(),
        }
        Some(insn)
    }

    /// Decodes the instruction that `bytes` begin with, unless they end within it.
    #[inline]
    fn decode_first(&self, bytes: &[u8]) -> Option<Insn> {
        self.decode_next(&mut self.decoder(bytes), bytes)
    }

    fn offers(&self, raw: &Instruction) -> bool {
        features::offered(&self.cpuid, raw)
            && (raw.encoding() == EncodingKind::Legacy || self.has_descriptors())
    }

    /// Decodes cached code for the current mode, for as long as `take` asks for more and the page
    /// lasts.
    ///
    /// Later writes to the bytes that were decoded make the page's number stale.
    pub fn decode_cached(&mut self, at: CodeAddress, mut take: impl FnMut(&Insn) -> bool) {
        let mut window = [0; WINDOW];
        let mut done = 0;
        'page: while u64::from(at.offset() + done) <= PAGE_OFFSET {
            let count = self.read_code(at.with_offset(at.offset() + done), &mut window);
            let mut decoder = self.decoder(&window[..count]);
            while let Some(insn) = self.decode_next(&mut decoder, &window[..count]) {
                done += u32::from(insn.length);
                if !take(&insn) {
                    break 'page;
                }
            }
            if count < WINDOW {
                break;
            }
        }
        self.mark_decoded(at, done as usize);
    }

    /// Decodes the instruction that starts at `at` and ends in the page that starts at `rest`.
    pub fn decode_across(&mut self, at: CodeAddress, rest: CodeAddress) -> Option<Insn> {
        let mut bytes = [0; MAX_LENGTH];
        let head = self.read_code(at, &mut bytes);
        let tail = self.read_code(rest, &mut bytes[head..]);
        if head == 0 {
            return None;
        }
        let insn = self.decode_first(&bytes[..head + tail])?;
        self.mark_decoded(at, head);
        self.mark_decoded(rest, usize::from(insn.length).saturating_sub(head));
        Some(insn)
    }

    /// Fetches and decodes the instruction at RIP, touching no byte's page before that byte is
    /// needed.
    pub(crate) fn fetch(&mut self) -> Result<Insn, Fault> {
        let mut bytes = [0; MAX_LENGTH];
        let mut count = 0;
        while count < MAX_LENGTH {
            let offset = self.state.rip.wrapping_add(count as u64);
            let linear = self.unchecked_linear(SegReg::Cs, offset);
            let room = if !self.is_long() {
                let end = u64::from(self.state[SegReg::Cs].limit) + 1;
                end.saturating_sub(offset)
            } else if is_canonical(linear) {
                MAX_LENGTH as u64
            } else {
                0
            };
            if room == 0 {
                break;
            }
            let translation = self.walk_or_fault(linear, self.derived.privilege, Access::Fetch)?;
            let address = translation.physical;
            let Page::Memory(page) = self.platform.page(address & !PAGE_OFFSET, false) else {
                self.stop = Some(Stop::NoCode { address });
                return Err(Fault::STOP);
            };
            let wanted = (MAX_LENGTH - count).min(room as usize);
            let source = HostBytes::in_page(page, address, wanted);
            source.read(&mut bytes[count..][..source.len()]);
            count += source.len();
            if let Some(insn) = self.decode_first(&bytes[..count]) {
                return Ok(insn);
            }
        }
        Err(Fault::GP0)
    }
}
