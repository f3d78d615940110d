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
            if let Some(member) = members.values_mut().nth(index) {
                change(input, member, words);
            }
        }
        Value::Array(items) if descends && !items.is_empty() => {
            let index = input.index(items.len());
            change(input, &mut items[index], words);
        }
        Value::Object(_) | Value::Array(_) => change_container(input, node),
        Value::Bool(flag) if descends => *flag = !*flag,
        Value::Number(old) if descends => *node = other_number(input, old.as_u64()).into(),
        Value::String(text) if descends => change_text(input, text, words),
        _ => *node = value_of_any_type(input),
    }
}

/// Drops members, repeats items, or replaces the whole.
fn change_container(input: &mut Input, node: &mut Value) {
    let keeps_type = input.flag();
    match node {
        Value::Object(members) if keeps_type => {
            let keys: Vec<_> = members.keys().cloned().collect();
            for key in keys {
                if input.one_in(4) {
                    members.remove(&key);
                }
            }
        }
        Value::Array(items) if keeps_type => {
            let length = input.pick(&[0, 1, 2, 3, 33, 300]);
            *items = items.iter().cycle().take(length).cloned().collect();
        }
        _ => *node = value_of_any_type(input),
    }
}

fn other_number(input: &mut Input, old: Option<u64>) -> u64 {
    let flips_a_bit = input.flag();
    if !flips_a_bit {
        return input.value();
    }
    let width = input.pick(&[8, 16, 32, 64]);
    let bit = 1 << input.below(width);
    old.unwrap_or(0) ^ bit
}

fn change_text(input: &mut Input, text: &mut String, words: &[&str]) {
    if !words.is_empty() && input.flag() {
        *text = input.pick(words).into();
        return;
    }
    let kept = text.floor_char_boundary(input.index(text.len() + 1));
    let new_end = String::from_utf8_lossy(input.bytes(16));
    let copies = input.pick(&[1, 1, 1, 300]);
    text.replace_range(kept.., &new_end.repeat(copies));
}

fn value_of_any_type(input: &mut Input) -> Value {
    let values = [
        json!(input.value()),
        json!(null),
        json!(-1),
        json!(1e300),
        json!(""),
        json!([]),
        json!({}),
    ];
    values[input.index(values.len())].clone()
}

/// A saved state with a few changes, as far as its types allow them.
pub fn corrupt<T: Serialize + DeserializeOwned>(input: &mut Input, mut state: T) -> T {
    for _ in 0..=input.below(4) {
        let mut document = serde_json::to_value(&state).unwrap();
        change(input, &mut document, &[]);
        if let Ok(changed) = T::deserialize(document) {
            state = changed;
        }
    }
    state
}
