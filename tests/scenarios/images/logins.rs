//! Which login a registry is sent.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use vmm_testkit::{output, run_in};

use crate::run::Sandbox;

/// Keeps the user's own logins out, and puts three helpers in the path. `keeper` gives the key that it
/// was asked for as the password.
const SURROUNDINGS: &str = r#"
    unset DOCKER_CONFIG REGISTRY_AUTH_FILE XDG_CONFIG_HOME
    export HOME=$PWD XDG_RUNTIME_DIR=$PWD/session PATH=$PWD:$PATH
    helper() { printf '#!/bin/sh\n%s\n' "$2" >docker-credential-$1; chmod +x docker-credential-$1; }
    helper keeper 'echo "{\"Username\": \"kept\", \"Secret\": \"$(cat)\"}"'
    helper oauth 'echo "{\"Username\": \"<token>\", \"Secret\": \"refresh\"}"'
    helper empty 'echo credentials not found in native keychain; exit 1'
"#;
const PODMAN_SESSION: &str = "session/containers/auth.json";
const PODMAN_LASTING: &str = ".config/containers/auth.json";
const DOCKER: &str = ".docker/config.json";
const LAST_CHUNK: &str = "\r\n0\r\n\r\n";

struct Request {
    path: String,
    authorization: String,
    body: String,
}

impl Request {
    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        // A client that tries TLS first starts with a record of the type 22.
        if reader.fill_buf().ok()?.first() == Some(&22) {
            return None;
        }
        let lines = reader.by_ref().lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let header = |name: &str| {
            let mut fields = head.iter().filter_map(|line| line.split_once(": "));
            let field = fields.find(|(own, _)| own.eq_ignore_ascii_case(name));
            field.map_or("", |(_, value)| value)
        };
        let mut length = header("content-length").parse().unwrap_or(0);
        // Skopeo sends its form as one chunk.
        let is_chunked = header("transfer-encoding") == "chunked";
        if is_chunked {
            let line = reader.by_ref().lines().next()?.ok()?;
            length = u64::from_str_radix(&line, 16).ok()? + LAST_CHUNK.len() as u64;
        }
        let mut body = String::new();
        reader.take(length).read_to_string(&mut body).ok()?;
        Some(Self {
            path: head.first()?.split(' ').nth(1)?.into(),
            authorization: header("authorization").into(),
            body: body.trim_end_matches(LAST_CHUNK).into(),
        })
    }

    /// Who the client says that it is, to the token server.
    fn identity(&self) -> String {
        if let Some(login) = self.authorization.strip_prefix("Basic ") {
            return String::from_utf8(BASE64_STANDARD.decode(login).unwrap()).unwrap();
        }
        let mut fields = self.body.split('&');
        let token = fields.find(|field| field.starts_with("refresh_token="));
        token.unwrap_or("anyone").into()
    }
}

/// A registry with its token server. It has no image, but says so only to those that it admits: the
/// token server refuses the user `stale`, the registry refuses the token of `outsider`, and `anyone`
/// may look only into `public`.
struct Registry {
    host: String,
    /// The identities that it has been given.
    heard: Receiver<String>,
    sandbox: Sandbox,
}

impl Registry {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let (sender, heard) = mpsc::channel();
        let refusal = format!("401 No\r\nWWW-Authenticate: Bearer realm=\"http://{host}/token\"");
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                let Some(request) = Request::read(&stream) else {
                    continue;
                };
                let mut body = String::new();
                let status = if request.path.starts_with("/token") {
                    let identity = request.identity();
                    body = json!({"access_token": identity}).to_string();
                    let is_stale = identity.starts_with("stale:");
                    _ = sender.send(identity);
                    if is_stale { "401 No" } else { "200 OK" }
                } else {
                    match request.authorization.strip_prefix("Bearer ") {
                        Some("outsider:x") => "403 No",
                        Some("anyone") if !request.path.starts_with("/v2/public/") => &refusal,
                        Some(_) => "404 Absent",
                        None => &refusal,
                    }
                };
                let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
                _ = write!(stream, "HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}");
            }
        });
        Self {
            host,
            heard,
            sandbox: Sandbox::soft(),
        }
    }

    /// Replaces the user's files. `HOST` in them stands for this registry.
    fn set_files(&self, files: &[(&str, Value)]) {
        run_in(
            &self.sandbox.directory,
            "rm -rf session .config .docker .dockercfg",
        );
        for (name, contents) in files {
            let path = self.sandbox.directory.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents.to_string().replace("HOST", &self.host)).unwrap();
        }
    }

    /// Runs a client that must fail, with the image in `$image`.
    fn serve(&self, client: &str, repository: &str) -> Attempt {
        let script = format!(
            "{SURROUNDINGS} image={}/{repository}; ! {client} 2>&1",
            self.host
        );
        let message = output(&mut self.sandbox.on_host(&script));
        let heard: Vec<_> = self.heard.try_iter().collect();
        Attempt {
            identities: heard.join(" ").replace(&self.host, "HOST"),
            message,
        }
    }

    fn serve_us(&self, repository: &str) -> Attempt {
        self.serve(r#""$vmm" run --image $image true"#, repository)
    }

    /// Both we and skopeo must give this identity, and no other.
    #[track_caller]
    fn expect_of_both(&self, repository: &str, identity: &str) {
        let skopeo = "skopeo inspect --raw --tls-verify=false docker://$image";
        let theirs = self.serve(skopeo, repository);
        assert_eq!(theirs.identities, identity, "skopeo: {}", theirs.message);
        let ours = self.serve_us(repository);
        assert_eq!(ours.identities, identity, "{}", ours.message);
    }
}

struct Attempt {
    /// Those that the registry was given, in order.
    identities: String,
    message: String,
}

fn login(user: &str) -> Value {
    json!({"auth": BASE64_STANDARD.encode(format!("{user}:x"))})
}

#[test]
fn the_most_specific_login_is_sent_and_never_another_namespaces() {
    let registry = Registry::start();
    let mut auths = json!({
        "HOST/a": login("a"),
        "HOST/a/b": login("b"),
        "HOST/a/b/box": login("box"),
        "HOST/other": login("other"),
        "HOST0": login("other-port"),
    });
    registry.set_files(&[(PODMAN_SESSION, json!({"auths": auths}))]);
    registry.expect_of_both("a/b/box", "box:x");
    registry.expect_of_both("a/b/boxes", "b:x");
    registry.expect_of_both("a/bc", "a:x");
    registry.expect_of_both("ab/box", "anyone");
    for (key, user) in [("https://HOST/v1/", "url"), ("HOST", "host")] {
        auths[key] = login(user);
        registry.set_files(&[(PODMAN_SESSION, json!({"auths": auths}))]);
        registry.expect_of_both("ab/box", &format!("{user}:x"));
        registry.expect_of_both("a/box", "a:x");
    }
}

#[test]
fn the_files_are_read_in_podmans_order() {
    let registry = Registry::start();
    let files = [
        (PODMAN_SESSION, json!({"auths": {"HOST": login("0")}})),
        (PODMAN_LASTING, json!({"auths": {"HOST": login("1")}})),
        (DOCKER, json!({"auths": {"HOST": login("2")}})),
        (".dockercfg", json!({"HOST": login("3")})),
    ];
    for first in 0..files.len() {
        registry.set_files(&files[first..]);
        registry.expect_of_both("box", &format!("{first}:x"));
    }
}

#[test]
fn helpers_and_identity_tokens_work_as_with_podman() {
    let registry = Registry::start();
    let mut with_token = login("ann");
    with_token["identitytoken"] = json!("own");
    for (file, identity) in [
        (
            json!({"credHelpers": {"HOST": "keeper"}, "auths": {"HOST": login("ann")}}),
            "kept:HOST",
        ),
        (
            json!({"credHelpers": {"HOST": "oauth"}}),
            "refresh_token=refresh",
        ),
        (json!({"credHelpers": {"HOST": "empty"}}), "anyone"),
        (json!({"auths": {"HOST": with_token}}), "refresh_token=own"),
        (json!({"auths": null, "credHelpers": null}), "anyone"),
    ] {
        registry.set_files(&[(DOCKER, file)]);
        registry.expect_of_both("box", identity);
    }
}

/// Debian's skopeo knows none of these, so the expected values are from Docker's documentation.
#[test]
fn dockers_own_fields_are_honoured() {
    let registry = Registry::start();
    let ann = json!({"HOST": {"username": "ann", "password": "a:b"}});
    for (file, identity) in [
        (json!({"auths": ann}), "ann:a:b"),
        (json!({"credsStore": "keeper"}), "kept:HOST"),
        (
            json!({"credsStore": "keeper", "auths": {"https://HOST": {}}}),
            "kept:https://HOST",
        ),
        (
            json!({"credsStore": "keeper", "credHelpers": {"HOST": ""}, "auths": ann}),
            "ann:a:b",
        ),
        (json!({"credsStore": "empty", "auths": ann}), "ann:a:b"),
        (json!({"credsStore": "not-installed"}), "anyone"),
        (json!({"auths": {"HOST": {"registrytoken": "direct"}}}), ""),
    ] {
        registry.set_files(&[(DOCKER, file.clone())]);
        let attempt = registry.serve_us("public/box");
        assert_eq!(attempt.identities, identity, "{file}");
        assert!(
            attempt.message.contains("does not have it"),
            "{}",
            attempt.message
        );
    }
}

#[test]
fn a_refused_login_gives_way_to_none() {
    let registry = Registry::start();
    for user in ["stale", "outsider"] {
        registry.set_files(&[(DOCKER, json!({"auths": {"HOST": login(user)}}))]);
        for (repository, message) in [("public/box", "does not have it"), ("private", DOCKER)] {
            let attempt = registry.serve_us(repository);
            assert_eq!(attempt.identities, format!("{user}:x anyone"));
            assert!(attempt.message.contains(message), "{}", attempt.message);
        }
    }
}
