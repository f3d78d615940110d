//! Random encodings of a given instruction form.

use fastrand::Rng;
use iced_x86::{
    Code, ConstantOffsets, Decoder, DecoderOptions, EncodingKind, Instruction, MandatoryPrefix,
    OpCodeInfo, OpCodeOperandKind as Kind, OpCodeTableKind as Table,
};
use vmm_x86::cpuid::Vendor;

/// An instruction and its bytes.
#[derive(Clone)]
pub struct Encoded {
    pub bytes: Vec<u8>,
    pub instruction: Instruction,
    pub offsets: ConstantOffsets,
}

/// How bytes are read.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub bits: u32,
    pub vendor: Vendor,
}

impl Dialect {
    pub fn decode(self, bytes: &[u8], ip: u64) -> Encoded {
        let options = if self.vendor == Vendor::Amd {
            DecoderOptions::AMD
        } else {
            DecoderOptions::NONE
        };
        let mut decoder = Decoder::with_ip(self.bits, bytes, ip, options);
        let instruction = decoder.decode();
        let offsets = decoder.get_constant_offsets(&instruction);
        Encoded {
            bytes: bytes[..instruction.len()].into(),
            instruction,
            offsets,
        }
    }

    /// Every form that the decoder can give in this mode.
    pub fn forms(self) -> impl Iterator<Item = Code> {
        Code::values().filter(move |code| {
            let info = code.op_code();
            let of_vendor = match (self.vendor, self.bits) {
                (Vendor::Amd, 16) => info.amd_decoder16(),
                (Vendor::Amd, 32) => info.amd_decoder32(),
                (Vendor::Amd, _) => info.amd_decoder64(),
                (Vendor::Intel, 16) => info.intel_decoder16(),
                (Vendor::Intel, 32) => info.intel_decoder32(),
                (Vendor::Intel, _) => info.intel_decoder64(),
            };
            // FSTSW and its like are two instructions, and MVEX belongs to Knights Corner alone.
            let real =
                info.is_instruction() && !info.fwait() && info.encoding() != EncodingKind::MVEX;
            real && of_vendor && info.is_available_in_mode(self.bits) && info.decoder_option() == 0
        })
    }

    /// An encoding of `code` with random prefixes, registers, addressing form and immediates.
    ///
    /// There is none for a few reserved NOPs, whose every encoding has become another instruction.
    pub fn encode(self, code: Code, ip: u64, rng: &mut Rng) -> Option<Encoded> {
        let attempts = (0..20_000).map(|_| self.decode(&self.candidate(code.op_code(), rng), ip));
        attempts
            .into_iter()
            .find(|encoded| encoded.instruction.code() == code)
    }

    /// Bytes that have the form's fixed fields, and chance in all the others.
    fn candidate(self, info: &OpCodeInfo, rng: &mut Rng) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32);
        while rng.u8(..4) == 0 {
            bytes.push(
                rng.choice([0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65, 0x66, 0x67, 0xf2, 0xf3])
                    .unwrap(),
            );
        }
        if info.can_use_lock_prefix() && rng.u8(..4) == 0 {
            bytes.push(0xf0);
        }
        if info.can_use_rep_prefix() && rng.bool() {
            bytes.push(0xf2 + rng.u8(..2));
        }
        let vsib = |kind: &Kind| (Kind::mem_vsib32x..=Kind::mem_vsib64z).contains(kind);
        let vsib = info.op_kinds().iter().any(vsib);
        if ![0, self.bits].contains(&info.address_size()) || vsib && self.bits == 16 {
            bytes.push(0x67);
        }
        if info.encoding() == EncodingKind::Legacy || info.encoding() == EncodingKind::D3NOW {
            self.legacy_escape(info, rng, &mut bytes);
        } else {
            self.vector_prefix(info, rng, &mut bytes);
        }

        let in_opcode = |kind: &Kind| {
            matches!(
                kind,
                Kind::r8_opcode
                    | Kind::r16_opcode
                    | Kind::r32_opcode
                    | Kind::r64_opcode
                    | Kind::sti_opcode
            )
        };
        let opcode = info.op_code()
            + if info.op_kinds().iter().any(in_opcode) {
                rng.u32(..8)
            } else {
                0
            };
        if info.encoding() == EncodingKind::D3NOW {
            bytes.extend([0x0f, 0xc0, opcode as u8]);
        }
        bytes.extend(&opcode.to_be_bytes()[4 - info.op_code_len() as usize..]);
        let mut modrm = rng.u8(..) | if rng.u8(..3) == 0 { 0xc0 } else { 0 };
        if let Ok(group) = u8::try_from(info.group_index()) {
            modrm = modrm & 0xc7 | group << 3;
        }
        if let Ok(group) = u8::try_from(info.rm_group_index()) {
            modrm = modrm & 0x38 | 0xc0 | group;
        }
        bytes.push(if vsib { modrm & 0xb8 | 4 } else { modrm });
        let filler = [None, None, Some(0), Some(0xff)][rng.usize(..4)];
        bytes.extend((0..12).map(|at| match filler {
            Some(byte) if at > 0 && rng.u8(..4) != 0 => byte,
            _ => rng.u8(..) >> if rng.bool() { 0 } else { rng.u8(..8) },
        }));
        bytes
    }

    fn legacy_escape(self, info: &OpCodeInfo, rng: &mut Rng, bytes: &mut Vec<u8>) {
        if info.operand_size() == if self.bits == 16 { 32 } else { 16 } {
            bytes.push(0x66);
        }
        bytes.extend([None, Some(0x66), Some(0xf3), Some(0xf2)][implied_prefix(info) as usize]);
        if self.bits == 64 && rng.bool() {
            bytes.push(0x40 | rng.u8(..16));
        }
        bytes.extend(match info.table() {
            Table::T0F => &[0x0f][..],
            Table::T0F38 => &[0x0f, 0x38],
            Table::T0F3A => &[0x0f, 0x3a],
            _ => &[],
        });
    }

    /// VEX, XOP or EVEX.
    fn vector_prefix(self, info: &OpCodeInfo, rng: &mut Rng, bytes: &mut Vec<u8>) {
        let map = match info.table() {
            Table::Normal => 0,
            Table::T0F => 1,
            Table::T0F38 => 2,
            Table::T0F3A => 3,
            Table::MAP5 => 5,
            Table::MAP6 => 6,
            Table::MAP8 => 8,
            Table::MAP9 => 9,
            Table::MAP10 => 10,
            other => panic!("the map {other:?} is new"),
        };
        let extensions = rng.u8(..) & 0xf0 | if self.bits == 64 { 0 } else { 0xc0 };
        let w = if info.is_wig() || info.is_wig32() && self.bits != 64 {
            rng.u8(..2)
        } else {
            info.w() as u8
        };
        let length = if info.is_lig() {
            rng.u8(..2)
        } else {
            info.l() as u8
        };
        let second =
            w << 7 | if rng.bool() { 0x78 } else { rng.u8(..16) << 3 } | implied_prefix(info);
        match info.encoding() {
            EncodingKind::EVEX => {
                let masking = if rng.bool() { rng.u8(..) & 0x87 } else { 0 };
                bytes.extend([
                    0x62,
                    extensions | map,
                    second | 4,
                    masking | length << 5 | rng.u8(..4).min(1) << 3,
                ]);
            }
            EncodingKind::XOP => {
                bytes.extend([0x8f, extensions & 0xe0 | map, second | length << 2])
            }
            _ if map == 1 && w == 0 && rng.bool() => {
                bytes.extend([0xc5, extensions & 0x80 | second | length << 2])
            }
            _ => bytes.extend([0xc4, extensions & 0xe0 | map, second | length << 2]),
        }
    }
}

/// The mandatory prefix, as VEX's `pp` field numbers it.
fn implied_prefix(info: &OpCodeInfo) -> u8 {
    match info.mandatory_prefix() {
        MandatoryPrefix::None | MandatoryPrefix::PNP => 0,
        MandatoryPrefix::P66 => 1,
        MandatoryPrefix::PF3 => 2,
        MandatoryPrefix::PF2 => 3,
    }
}
