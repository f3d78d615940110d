//! Linux's command line (`Documentation/admin-guide/kernel-parameters.rst`).

use std::ffi::CString;

use vmm_virtio::GuestNeeds;

use crate::error::Error;

/// A kernel command line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cmdline {
    /// The words for the kernel, with their quotes.
    parameters: Vec<String>,
    /// `--` and the words for init.
    arguments: Vec<String>,
}

/// How to read a reset, as the command line decides it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ResetRules {
    /// A triple fault is how the kernel was told to reboot.
    pub triple_fault_resets: bool,
    /// The kernel asks for a warm reset after a panic, and only then.
    pub warm_means_panic: bool,
}

/// The words of `text`. Spaces within quotes part none.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut quoted = false;
    for character in text.chars() {
        quoted ^= character == '"';
        if quoted || !character.is_ascii_whitespace() {
            word.push(character);
        } else if !word.is_empty() {
            words.push(std::mem::take(&mut word));
        }
    }
    if !word.is_empty() {
        words.push(word);
    }
    words
}

/// The parameters by which a kernel finds its root and its devices.
pub fn device_parameters(needs: &GuestNeeds) -> String {
    let mut parameters = Vec::new();
    if let Some(root) = &needs.root {
        parameters.push(format!("root={}", root.name));
        parameters.push(if root.read_only { "ro" } else { "rw" }.into());
    }
    for slot in &needs.mmio_slots {
        let address = slot.address;
        parameters.push(format!("virtio_mmio.device=4K@{address:#x}:{}", slot.line));
    }
    parameters.join(" ")
}

impl Cmdline {
    pub fn new(text: &str) -> Self {
        let mut parameters = words(text);
        let separator = parameters.iter().position(|word| word == "--");
        let arguments = parameters.split_off(separator.unwrap_or(parameters.len()));
        Self {
            parameters,
            arguments,
        }
    }

    /// Puts parameters first, where later ones override them.
    pub fn prepend(&mut self, text: &str) {
        self.parameters.splice(..0, Self::new(text).parameters);
    }

    /// Puts parameters last, but before the words for init.
    pub fn append(&mut self, text: &str) {
        self.parameters.extend(Self::new(text).parameters);
    }

    /// Drops a parameter that has no value.
    pub fn remove(&mut self, flag: &str) {
        self.parameters.retain(|word| word != flag);
    }

    /// Whether a parameter that has no value is there.
    pub fn has(&self, flag: &str) -> bool {
        self.parameters.iter().any(|word| word == flag)
    }

    /// The last of these flags that is there.
    pub fn last_of<'a>(&self, flags: &[&'a str]) -> Option<&'a str> {
        self.parameters
            .iter()
            .rev()
            .find_map(|word| flags.iter().copied().find(|flag| flag == word))
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let values = self
            .parameters
            .iter()
            .filter_map(move |word| word.strip_prefix(name)?.strip_prefix('='));
        values.map(|value| value.trim_matches('"'))
    }

    /// The last value given for a parameter.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.values(name).last()
    }

    pub fn reset_rules(&self) -> ResetRules {
        // The kernel looks at each option's first letter only, and later options win.
        let mut method = None;
        let mut mode = None;
        let mut mode_after_panic = None;
        for option in self.values("reboot").flat_map(|value| value.split(',')) {
            if let Some(option) = option.strip_prefix("panic_") {
                if let Some(letter @ ('w' | 'c' | 'h')) = option.chars().next() {
                    mode_after_panic = Some(letter);
                }
                continue;
            }
            match option.chars().next() {
                Some(letter @ ('w' | 'c' | 'h')) => mode = Some(letter),
                Some(letter @ ('b' | 'a' | 'k' | 't' | 'e' | 'p')) => method = Some(letter),
                _ => {}
            }
        }
        ResetRules {
            triple_fault_resets: method == Some('t'),
            warm_means_panic: mode_after_panic == Some('w') && mode != Some('w'),
        }
    }

    /// The bytes for a kernel that takes at most `limit`, with the terminator.
    pub fn to_bytes(&self, limit: usize) -> Result<Vec<u8>, Error> {
        let words = [self.parameters.as_slice(), &self.arguments].concat();
        terminated(&words.join(" "), limit)
    }
}

/// `text` as a C string of at most `limit` characters.
pub fn terminated(text: &str, limit: usize) -> Result<Vec<u8>, Error> {
    let length = text.len();
    if length > limit {
        return Err(Error::CmdlineTooLong { length, limit });
    }
    let text = CString::new(text).map_err(|_| Error::CmdlineHasNul)?;
    Ok(text.into_bytes_with_nul())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn additions_stay_out_of_quotes_and_ahead_of_the_words_for_init() {
        let mut cmdline = Cmdline::new("a=\"x -- y\"  ro -- root=no");
        cmdline.prepend("root=first rw");
        cmdline.append("root=last");
        assert_eq!(
            cmdline.to_bytes(100).unwrap(),
            b"root=first rw a=\"x -- y\" ro root=last -- root=no\0"
        );
        assert_eq!(
            (cmdline.value("root"), cmdline.value("a")),
            (Some("last"), Some("x -- y"))
        );
        assert_eq!(cmdline.last_of(&["ro", "rw"]), Some("ro"));
    }

    #[test]
    fn later_reboot_options_win() {
        for (text, triple_fault_resets, warm_means_panic) in [
            ("", false, false),
            ("reboot=panic_warm", false, true),
            ("reboot=panic_warm reboot=t", true, true),
            ("reboot=triple,panic_warm", true, true),
            ("reboot=t reboot=k", false, false),
            ("reboot=panic_warm reboot=warm", false, false),
            ("reboot=panic_warm reboot=panic_cold", false, false),
        ] {
            assert_eq!(
                Cmdline::new(text).reset_rules(),
                ResetRules {
                    triple_fault_resets,
                    warm_means_panic
                },
                "{text}"
            );
        }
    }
}
