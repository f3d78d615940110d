//! The agent's protocol. Whatever an image's settings hold, the agent must read the very command that the host meant.
//! Whatever an agent sends, the host must come to an end with just that output.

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
    (0..input.below(4)).map(|_| word(input)).collect()
}

fn request(input: &mut Input) -> bool {
    let [entrypoint, cmd, env, own] = [(); 4].map(|()| words(input));
    let [user, directory, value] = [(); 3].map(|()| word(input));
    let arguments = [&entrypoint[..], if own.is_empty() { &cmd } else { &own }].concat();
    let (entrypoint, cmd, env) = (Some(entrypoint), Some(cmd), Some(env));
    let image = vmm_image::Settings {
        entrypoint,
        cmd,
        env,
        user: Some(user.clone()),
        working_dir: Some(directory.clone()),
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
    assert_eq!(
        [read(Key::User).concat(), read(Key::Directory).concat()],
        [user, directory]
    );
    assert_eq!(
        read(Key::Environment)
            .iter()
            .filter_map(|it| it.strip_prefix("A="))
            .collect::<Vec<_>>(),
        [value]
    );
    assert_eq!(
        [Key::Seed, Key::Time, Key::RootType, Key::RootOptions].map(|key| read(key).len()),
        [1; 4]
    );

    input.damage(&mut bytes);
    Settings(&bytes).parse::<u16>(input.pick(&[Key::Rows, Key::Argument]));
    let event = Event::from_bytes(std::array::from_fn(|_| input.number(1) as u8));
    assert_eq!(Event::from_bytes(event.to_bytes()), event);
    true
}

fn answer(input: &mut Input) -> bool {
    let (sent, mut held) = ([4, 40, 40, 40].map(|most| input.bytes(most)), Vec::new());
    let [control, stdin, stdout, stderr] = sent.map(|bytes| {
        let (ours, mut agents) = UnixStream::pair().unwrap();
        agents
            .write_all(bytes)
            .and(agents.shutdown(Shutdown::Write))
            .unwrap();
        // One that is held never reads.
        held.extend(input.flag().then_some(agents));
        ours
    });
    let output = Child::new(Connections {
        control,
        stdin,
        stdout,
        stderr,
    })
    .communicate(&vec![7; input.pick(&[0, 1, 1 << 20])]);
    assert_eq!(output.is_ok(), sent[0].len() >= 2);
    output.is_ok_and(|output| {
        assert_eq!([output.stdout, output.stderr], sent[2..]);
        assert_ne!(
            output.status,
            ExitStatus::TimedOut,
            "only the host knows the time"
        );
        true
    })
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
