//! A registry that wants tokens.

use std::fs;
use std::io::{self, BufRead, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tar::EntryType::Regular;
use vmm_image::Image;

use crate::kit::{Folder, gzip, layer};

struct Answer {
    /// With the headers that follow it, if any.
    status: String,
    body: Vec<u8>,
}

impl Answer {
    fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self {
            status: "200 OK".into(),
            body: body.into(),
        }
    }

    fn empty(status: &str) -> Self {
        Self {
            status: status.into(),
            body: Vec::new(),
        }
    }
}

/// What a registry at `address` with this layout answers when it is not busy.
fn answer(layout: &Path, address: &str, path: &str, has_token: bool) -> Answer {
    let blob = |digest: &str| {
        let path = layout.join("blobs").join(digest.replace(':', "/"));
        Answer::ok(fs::read(path).unwrap())
    };
    match path.rsplit_once('/').unwrap() {
        ("", "token?scope=repository%3Aa%2Fb%3Apull&service=test") => {
            Answer::ok(r#"{"token": "", "access_token": "t"}"#)
        }
        ("/v2/busy/manifests", _) => Answer::empty("503 Busy\r\nRetry-After: 0"),
        ("/v2/rationed/manifests", _) => Answer::empty("429 Later\r\nRetry-After: 86400"),
        ("/storage", digest) if !has_token => blob(digest),
        ("/v2/a/b/manifests", "latest") if has_token => {
            let index = fs::read(layout.join("index.json")).unwrap();
            let index: Value = serde_json::from_slice(&index).unwrap();
            blob(index["manifests"][0]["digest"].as_str().unwrap())
        }
        ("/v2/a/b/blobs", digest) if has_token => {
            Answer::empty(&format!("307 Moved\r\nLocation: /storage/{digest}"))
        }
        _ => {
            let basic = "WWW-Authenticate: Basic realm=a";
            let realm = format!("http://{address}/token");
            let bearer = format!(r#"WWW-Authenticate: Bearer realm="{realm}", Service=test"#);
            Answer::empty(&format!("401 Unauthorized\r\n{basic}\r\n{bearer}"))
        }
    }
}

/// A registry on the loopback that wants a token, redirects requests for blobs, and is busy for
/// every other request. Returns its address.
fn serve_with_tokens(layout: PathBuf) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let own_address = address.clone();
    std::thread::spawn(move || {
        let mut busy = true;
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = io::BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let has_token = head
                .iter()
                .any(|line| line.eq_ignore_ascii_case("authorization: Bearer t"));
            let Answer { status, body } = if busy {
                Answer::empty("429 Later\r\nRetry-After: 0")
            } else {
                answer(&layout, &own_address, path, has_token)
            };
            busy = !busy && !status.starts_with("307");
            let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream, "HTTP/1.1 {status}\r\n{headers}\r\n\r\n").unwrap();
            stream.write_all(&body).unwrap();
        }
    });
    address
}

#[test]
fn a_registry_gets_its_token_and_its_storage_does_not() {
    let folder = Folder::with_layout(&[gzip(&layer(&[(Regular, "a", "pulled")]))]);
    let address = serve_with_tokens(folder.path("layout"));
    let pull = |name| {
        folder.get(|cache, options| Image::open(&format!("{address}/{name}"), cache, options))
    };
    assert_eq!(folder.contents(pull("a/b").unwrap()), ["a: pulled"]);
    for (name, message) in [
        ("other", "refuses access"),
        ("busy", "answers 503"),
        ("rationed", "answers 429"),
    ] {
        let error = pull(name).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}
