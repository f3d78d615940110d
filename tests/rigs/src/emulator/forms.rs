//! Random encodings of a given instruction form.

use fastrand::Rng;
use iced_x86::{
    Code, ConstantOffsets, Decoder, DecoderOptions, EncodingKind, Instruction, MandatoryPrefix,
    OpCodeInfo, OpCodeOperandKind as Kind, OpCodeTableKind as Table,
};
use vmm_x86::cpuid::Vendor;

const OPERAND_SIZE: u8 = 0x66;
const ADDRESS_SIZE: u8 = 0x67;
const LOCK: u8 = 0xf0;
const REPNE: u8 = 0xf2;
const REP: u8 = 0xf3;
/// Those for ES, CS, SS, DS, FS and GS, and the others but LOCK.
const PREFIXES: [u8; 10] = [
    0x26,
    0x2e,
    0x36,
    0x3e,
    0x64,
    0x65,
    OPERAND_SIZE,
    ADDRESS_SIZE,
    REPNE,
    REP,
];
const REX: u8 = 0x40;
const EVEX: u8 = 0x62;
const XOP: u8 = 0x8f;
const VEX3: u8 = 0xc4;
const VEX2: u8 = 0xc5;

// The fields of the ModRM byte.
const MOD: u8 = 0xc0;
const REG: u8 = 0x38;
const RM: u8 = 0x07;
/// The value of the R/M field that a SIB byte follows.
const WITH_SIB: u8 = 4;

const MAX_ATTEMPTS: usize = 20_000;

/// An instruction and its bytes.
#[derive(Clone)]
pub struct Encoded {
    /// The encoding.
    pub bytes: Vec<u8>,
    /// What it decodes to.
    pub instruction: Instruction,
    /// Where in it the displacement and the immediates are.
    pub offsets: ConstantOffsets,
}

/// How bytes are read.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// The width of the code: 16, 32 or 64.
    pub bits: u32,
    /// Whose rules hold where the two differ.
    pub vendor: Vendor,
}

impl Dialect {
    /// The first instruction in `bytes`, which lie at `ip`.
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
        for _ in 0..MAX_ATTEMPTS {
            let bytes = self.candidate(code.op_code(), rng);
            let encoded = self.decode(&bytes, ip);
            if encoded.instruction.code() == code {
                return Some(encoded);
            }
        }
        None
    }

    /// Bytes that have the form's fixed fields, and chance in all the others.
    fn candidate(self, info: &OpCodeInfo, rng: &mut Rng) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32);
        while rng.u8(..4) == 0 {
            bytes.push(rng.choice(PREFIXES).unwrap());
        }
        if info.can_use_lock_prefix() && rng.u8(..4) == 0 {
            bytes.push(LOCK);
        }
        if info.can_use_rep_prefix() && rng.bool() {
            bytes.push(REPNE + rng.u8(..2));
        }
        let is_vsib = |kind: &Kind| (Kind::mem_vsib32x..=Kind::mem_vsib64z).contains(kind);
        let vsib = info.op_kinds().iter().any(is_vsib);
        let other_address_size = ![0, self.bits].contains(&info.address_size());
        if other_address_size || (vsib && self.bits == 16) {
            bytes.push(ADDRESS_SIZE);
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
        let mut opcode = info.op_code();
        if info.op_kinds().iter().any(in_opcode) {
            opcode += rng.u32(..8);
        }
        if info.encoding() == EncodingKind::D3NOW {
            bytes.extend([0x0f, 0xc0, opcode as u8]);
        }
        bytes.extend(&opcode.to_be_bytes()[4 - info.op_code_len() as usize..]);
        let mut modrm = modrm(info, rng);
        if vsib {
            // With the lower bit of MOD clear, the operand is in memory.
            modrm = modrm & (0x80 | REG) | WITH_SIB;
        }
        bytes.push(modrm);
        push_tail(rng, &mut bytes);
        bytes
    }

    fn legacy_escape(self, info: &OpCodeInfo, rng: &mut Rng, bytes: &mut Vec<u8>) {
        let other_operand_size = if self.bits == 16 { 32 } else { 16 };
        if info.operand_size() == other_operand_size {
            bytes.push(OPERAND_SIZE);
        }
        match info.mandatory_prefix() {
            MandatoryPrefix::None | MandatoryPrefix::PNP => {}
            MandatoryPrefix::P66 => bytes.push(OPERAND_SIZE),
            MandatoryPrefix::PF3 => bytes.push(REP),
            MandatoryPrefix::PF2 => bytes.push(REPNE),
        }
        if self.bits == 64 && rng.bool() {
            bytes.push(REX | rng.u8(..16));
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
        // R, X, B and R', inverted. Outside 64-bit mode, the first two must be set.
        let mut extensions = rng.u8(..) & 0xf0;
        if self.bits != 64 {
            extensions |= 0xc0;
        }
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
        // Inverted too, so that all ones name no register.
        let vvvv = if rng.bool() { 0xf } else { rng.u8(..16) };
        let second = w << 7 | vvvv << 3 | implied_prefix(info);
        if info.encoding() == EncodingKind::EVEX {
            let masking = if rng.bool() { rng.u8(..) & 0x87 } else { 0 };
            let v_prime = rng.u8(..4).min(1);
            let third = masking | length << 5 | v_prime << 3;
            bytes.extend([EVEX, extensions | map, second | 4, third]);
            return;
        }
        let first = extensions & 0xe0 | map;
        let second = second | length << 2;
        if info.encoding() == EncodingKind::XOP {
            bytes.extend([XOP, first, second]);
        } else if map == 1 && w == 0 && rng.bool() {
            bytes.extend([VEX2, extensions & 0x80 | second]);
        } else {
            bytes.extend([VEX3, first, second]);
        }
    }
}

/// A ModRM byte with the fields that the form fixes.
fn modrm(info: &OpCodeInfo, rng: &mut Rng) -> u8 {
    let mut modrm = rng.u8(..);
    if rng.u8(..3) == 0 {
        modrm |= MOD;
    }
    if let Ok(group) = u8::try_from(info.group_index()) {
        modrm = modrm & (MOD | RM) | group << 3;
    }
    if let Ok(group) = u8::try_from(info.rm_group_index()) {
        modrm = modrm & REG | MOD | group;
    }
    modrm
}

/// Adds bytes for a SIB byte, a displacement and immediates, which often make small numbers.
fn push_tail(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let filler = [None, None, Some(0), Some(0xff)][rng.usize(..4)];
    for at in 0..12 {
        if let Some(byte) = filler
            && at > 0
            && rng.u8(..4) != 0
        {
            bytes.push(byte);
        } else {
            let byte = rng.u8(..);
            let shift = if rng.bool() { 0 } else { rng.u8(..8) };
            bytes.push(byte >> shift);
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
