//! Changes to JSON documents and to saved states.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::input::Input;

/// Changes one node, mostly to another of its type. A string may become one of `words`.
pub fn change(input: &mut Input, node: &mut Value, words: &[&str]) {
    let descends = !input.one_in(16);
    match node {
        Value::Object(members) if descends && !members.is_empty() => {
            let index = input.index(members.len());
            members
                .values_mut()
                .nth(index)
                .into_iter()
                .for_each(|member| change(input, member, words));
        }
        Value::Array(items) if descends && !items.is_empty() => {
            let index = input.index(items.len());
            change(input, &mut items[index], words);
        }
        Value::Object(members) if input.flag() => members.retain(|_, _| !input.one_in(4)),
        Value::Array(items) if input.flag() => {
            *items = items
                .iter()
                .cycle()
                .take(input.pick(&[0, 1, 2, 3, 33, 300]))
                .cloned()
                .collect();
        }
        Value::Bool(flag) if descends => *flag = !*flag,
        Value::Number(old) if descends && input.flag() => {
            let (old, width) = (old.as_u64().unwrap_or(0), input.pick(&[8, 16, 32, 64]));
            *node = (old ^ 1 << input.below(width)).into();
        }
        Value::Number(_) if descends => *node = input.value().into(),
        Value::String(text) if descends && !words.is_empty() && input.flag() => {
            *text = input.pick(words).into()
        }
        Value::String(text) if descends => {
            let kept = text.floor_char_boundary(input.index(text.len() + 1));
            text.replace_range(
                kept..,
                &String::from_utf8_lossy(input.bytes(16)).repeat(input.pick(&[1, 1, 1, 300])),
            );
        }
        _ => {
            let kinds = [
                json!(input.value()),
                json!(null),
                json!(-1),
                json!(1e300),
                json!(""),
                json!([]),
                json!({}),
            ];
            *node = kinds[input.index(kinds.len())].clone();
        }
    }
}

/// A saved state with a few changes, as far as its types allow them.
pub fn corrupt<T: Serialize + DeserializeOwned>(input: &mut Input, state: T) -> T {
    (0..=input.below(4)).fold(state, |state, _| {
        let mut document = serde_json::to_value(&state).unwrap();
        change(input, &mut document, &[]);
        T::deserialize(document).unwrap_or(state)
    })
}
