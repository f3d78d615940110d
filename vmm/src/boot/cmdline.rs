//! Linux's command line (`Documentation/admin-guide/kernel-parameters.rst`).

use crate::Error;

/// A kernel command line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cmdline {
    /// The words for the kernel, with their quotes.
    parameters: Vec<String>,
    /// `--` and the words for init.
    arguments: Vec<String>,
}

/// How to read a reset, as the command line decides it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ResetRules {
    /// A triple fault is how the kernel was told to reboot.
    pub triple_fault_resets: bool,
    /// The kernel asks for a warm reset after a panic, and only then.
    pub warm_means_panic: bool,
}

impl Cmdline {
    pub fn new(text: &str) -> Self {
        let mut quoted = false;
        let words = text.split(|character: char| {
            quoted ^= character == '"';
            !quoted && character.is_ascii_whitespace()
        });
        let mut parameters: Vec<_> = words
            .filter(|word| !word.is_empty())
            .map(String::from)
            .collect();
        let arguments = parameters.split_off(
            parameters
                .iter()
                .position(|word| word == "--")
                .unwrap_or(parameters.len()),
        );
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
        let options: Vec<_> = self
            .values("reboot")
            .flat_map(|value| value.split(','))
            .collect();
        let last = |prefix, letters: &str| {
            let mut firsts = options
                .iter()
                .rev()
                .filter_map(|option| option.strip_prefix(prefix)?.chars().next());
            firsts.find(|&letter| letters.contains(letter))
        };
        let method = options.iter().rfind(|option| {
            !option.starts_with("panic_") && option.starts_with(['b', 'a', 'k', 't', 'e', 'p'])
        });
        ResetRules {
            triple_fault_resets: method.is_some_and(|option| option.starts_with('t')),
            warm_means_panic: last("panic_", "wch") == Some('w') && last("", "wch") != Some('w'),
        }
    }

    /// The bytes for a kernel that takes at most `limit`, with the terminator.
    pub fn to_bytes(&self, limit: usize) -> Result<Vec<u8>, Error> {
        terminated(
            [self.parameters.as_slice(), &self.arguments]
                .concat()
                .join(" "),
            limit,
        )
    }
}

/// `text` as a C string of at most `limit` characters.
pub(super) fn terminated(text: String, limit: usize) -> Result<Vec<u8>, Error> {
    let length = text.len();
    if length > limit {
        let excess = length - limit;
        return Err(Error::Config(format!(
            "the kernel command line has {length} bytes with our additions, and this kernel's limit is {limit}; \
             shorten it by {excess}"
        )));
    }
    let text = std::ffi::CString::new(text);
    Ok(text
        .map_err(|_| Error::Config("the kernel command line has a NUL byte; remove it".into()))?
        .into_bytes_with_nul())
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
