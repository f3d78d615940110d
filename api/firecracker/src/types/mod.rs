//! The bodies of requests and answers.
//!
//! Their doc comments become the OpenAPI document's descriptions, line breaks included. A line that
//! is too long for a comment is therefore a `#[doc]` attribute, whose string can be continued.

/// Declares JSON objects. A field that a type does not have is refused.
macro_rules! objects {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
        #[cfg_attr(test, derive(schemars::JsonSchema))]
        #[serde(deny_unknown_fields, expecting = "a JSON object")]
        $item
    )*};
}

/// Declares choices among strings.
macro_rules! choices {
    ($($item:item)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
        #[cfg_attr(test, derive(schemars::JsonSchema))]
        #[allow(missing_docs, reason = "the type's comment covers its values")]
        $item
    )*};
}

/// Declares that a type is a string in JSON, by way of `FromStr` and `Display`.
macro_rules! textual {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = String::deserialize(deserializer)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        #[cfg(test)]
        impl schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                String::json_schema(generator)
            }
        }
    )*};
}

mod cpu;
mod devices;
mod instance;
mod machine;
mod memory;
mod snapshot;
mod text;

pub use cpu::*;
pub use devices::*;
pub use instance::*;
pub use machine::*;
pub use memory::*;
pub use snapshot::*;
pub use text::ParseError;
