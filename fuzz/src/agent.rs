//! The agent's protocol. Whatever an image's settings hold, the agent must read the very command
//! that the host meant. Whatever an agent sends, the host must come to an end with just that
//! output.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use vmm_agent::wire::{Event, Key, Settings};
use vmm_host::Filesystem;
use vmm_sandbox::{Child, CommandSpec, Connections, ExitStatus, Request};

use crate::input::Input;

fn word(input: &mut Input) -> String {
    match input.below(8) {
        0..6 => input
            .pick(&["sh", "A=b", "PATH=", "1:2", "/a", "", "A==", "é"])
            .into(),
        _ => String::from_utf8_lossy(input.bytes(12)).into(),
    }
}

fn words(input: &mut Input) -> Vec<String> {
    let mut words = Vec::new();
    for _ in 0..input.below(4) {
        words.push(word(input));
    }
    words
}

fn request(input: &mut Input) -> bool {
    let entrypoint = words(input);
    let cmd = words(input);
    let env = words(input);
    let own = words(input);
    let user = word(input);
    let directory = word(input);
    let value = word(input);
    let after_entrypoint = if own.is_empty() { &cmd } else { &own };
    let arguments = [&entrypoint[..], after_entrypoint].concat();
    let image = vmm_image::Settings {
        entrypoint: Some(entrypoint),
        cmd: Some(cmd),
        env: Some(env),
        user: Some(user.clone()),
        working_dir: Some(directory.clone()),
        volumes: Vec::new(),
    };
    let command = CommandSpec {
        arguments: own.into_iter().map(Into::into).collect(),
        environment: vec![("A".into(), value.clone().into())],
        ..CommandSpec::default()
    };
    let request = Request::new(&command, &image, Filesystem::Erofs);
    let Ok(mut bytes) = request.and_then(Request::finish) else {
        return false;
    };

    let (length, request) = bytes.split_first_chunk().unwrap();
    assert_eq!(u32::from_le_bytes(*length) as usize, request.len());
    let read = |key: Key| {
        Settings(request)
            .all(key)
            .map(|value| value.to_str().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(read(Key::Argument), arguments);
    assert_eq!(read(Key::User).concat(), user);
    assert_eq!(read(Key::Directory).concat(), directory);
    let environment = read(Key::Environment);
    let values_of_a = environment.iter().filter_map(|it| it.strip_prefix("A="));
    assert_eq!(values_of_a.collect::<Vec<_>>(), [value]);
    for key in [Key::Seed, Key::Time, Key::RootType, Key::RootOptions] {
        assert_eq!(read(key).len(), 1);
    }

    input.damage(&mut bytes);
    Settings(&bytes).parse::<u16>(input.pick(&[Key::Rows, Key::Argument]));
    let event = Event::from_bytes(std::array::from_fn(|_| input.number(1) as u8));
    assert_eq!(Event::from_bytes(event.to_bytes()), event);
    true
}

/// Our end of a connection on which the agent has sent `bytes`. Its end is closed, or else goes to
/// `held`, and is never read.
fn connection(input: &mut Input, bytes: &[u8], held: &mut Vec<UnixStream>) -> UnixStream {
    let (ours, mut agents) = UnixStream::pair().unwrap();
    agents.write_all(bytes).unwrap();
    agents.shutdown(Shutdown::Write).unwrap();
    if input.flag() {
        held.push(agents);
    }
    ours
}

fn answer(input: &mut Input) -> bool {
    const EVENT_SIZE: usize = 2;
    let control = input.bytes(4);
    let stdin = input.bytes(40);
    let stdout = input.bytes(40);
    let stderr = input.bytes(40);
    let mut held = Vec::new();
    let connections = Connections {
        control: connection(input, control, &mut held),
        stdin: connection(input, stdin, &mut held),
        stdout: connection(input, stdout, &mut held),
        stderr: connection(input, stderr, &mut held),
    };
    let to_send = vec![7; input.pick(&[0, 1, 1 << 20])];
    let output = Child::new(connections).communicate(&to_send);
    assert_eq!(output.is_ok(), control.len() >= EVENT_SIZE);
    let Ok(output) = output else {
        return false;
    };
    assert_eq!(output.stdout, stdout);
    assert_eq!(output.stderr, stderr);
    assert_ne!(
        output.status,
        ExitStatus::TimedOut,
        "only the host knows the time"
    );
    true
}

/// Returns whether there was a request or a status.
pub fn run(data: &[u8]) -> bool {
    let input = &mut Input(data);
    if input.one_in(8) {
        answer(input)
    } else {
        request(input)
    }
}
