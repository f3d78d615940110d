//! Describes the next instruction to a person.

use std::fmt;

use iced_x86::{Decoder, Formatter, IntelFormatter};

use crate::cpu::Cpu;
use crate::decode::MAX_LENGTH;

/// The instruction at RIP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstructionReport {
    /// Its bytes, or as many as could be read if it does not decode.
    pub bytes: Vec<u8>,
    /// Its mnemonic in lower case, or `invalid`.
    pub mnemonic: String,
    /// Its disassembly in Intel's syntax.
    pub text: String,
}

impl fmt::Display for InstructionReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for byte in &self.bytes {
            write!(f, "{byte:02x} ")?;
        }
        write!(f, "({})", self.text)
    }
}

impl Cpu {
    /// The bytes at RIP, as far as they lie in mapped memory, and the instruction that they hold.
    fn peek_instruction(&mut self) -> (Vec<u8>, iced_x86::Instruction) {
        let mut bytes = vec![0; MAX_LENGTH];
        let count = self.peek(self.state.linear_rip(), &mut bytes);
        bytes.truncate(count);
        let raw = Decoder::with_ip(
            self.state.code_bits(),
            &bytes,
            self.state.rip,
            self.decoder_options(),
        )
        .decode();
        (bytes, raw)
    }

    /// The mnemonic of the instruction at RIP, at less cost than a whole report.
    pub fn peek_mnemonic(&mut self) -> iced_x86::Mnemonic {
        let (_, raw) = self.peek_instruction();
        raw.mnemonic()
    }

    /// Describes the instruction at RIP. The guest cannot tell.
    pub fn describe_instruction(&mut self) -> InstructionReport {
        let (mut bytes, raw) = self.peek_instruction();
        let mut text = String::new();
        if bytes.is_empty() {
            text += "no memory at this address";
        } else if raw.is_invalid() {
            text += "not an instruction";
        } else {
            bytes.truncate(raw.len());
            let mut formatter = IntelFormatter::new();
            let options = formatter.options_mut();
            options.set_hex_prefix("0x");
            options.set_hex_suffix("");
            options.set_uppercase_hex(false);
            options.set_space_after_operand_separator(true);
            formatter.format(&raw, &mut text);
        }
        InstructionReport {
            bytes,
            mnemonic: format!("{:?}", raw.mnemonic()).to_lowercase(),
            text,
        }
    }
}
