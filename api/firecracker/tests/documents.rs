//! Config files and the metadata document.

use serde_json::{Value, json};
use vmm_firecracker::metadata::Store;
use vmm_firecracker::{Fault, Request, config_file};

const FILE: &str = r#"{
  "boot-source": { "kernel_image_path": "kérnel" },
  "drives": [
    { "drive_id": "a", "is_root_device": false, "path_on_host": "a" },
    { "drive_id": "b", "is_root_device": false,
      "path_on_host": "b" }
  ]
}"#;

fn requests(bytes: &[u8]) -> Result<Vec<Request>, Fault> {
    let text = vmm_firecracker::json::decode(bytes)?;
    let steps = config_file::read(&text, |_| unreachable!())?;
    Ok(steps.into_iter().map(|step| step.request).collect())
}

#[test]
fn a_config_file_reads_the_same_however_it_was_saved() {
    let clean = requests(FILE.as_bytes()).unwrap();
    assert_eq!(clean.len(), 4);
    for text in [
        FILE.into(),
        format!("\u{feff}{}", FILE.replace('\n', "\r\n")),
    ] {
        let encodings: [Vec<u8>; 4] = [
            text.clone().into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars()
                .flat_map(|letter| u32::from(letter).to_le_bytes())
                .collect(),
        ];
        for bytes in encodings {
            assert_eq!(requests(&bytes).as_ref(), Ok(&clean));
        }
    }
    let latin_1: Vec<_> = FILE
        .chars()
        .map(|letter| u8::try_from(letter).unwrap())
        .collect();
    assert_eq!(
        requests(&latin_1).unwrap_err().to_string(),
        "line 2 is not Unicode text; save the file as UTF-8"
    );
}

#[test]
fn a_mistake_is_reported_with_its_line_and_key() {
    let file = FILE.replace(r#""path_on_host": "b""#, r#""path": 1"#);
    let message = requests(file.as_bytes()).unwrap_err().to_string();
    assert!(
        message.starts_with("drives[1].path: unknown field") && message.contains("at line 6"),
        "{message}"
    );
    let steps = config_file::read(FILE, |_| unreachable!()).unwrap();
    let explained = steps[3]
        .origin
        .explain(Fault::field("path_on_host", "no such file"));
    assert_eq!(
        explained.to_string(),
        "drives[1].path_on_host: no such file (line 6)"
    );
}

#[test]
fn metadata_is_patched_as_in_rfc_7396() {
    // From the RFC's appendix A.
    let cases: [[Value; 3]; 5] = [
        [
            json!({"a": "b", "b": "c"}),
            json!({"a": null}),
            json!({"b": "c"}),
        ],
        [
            json!({"a": [{"b": "c"}]}),
            json!({"a": [1]}),
            json!({"a": [1]}),
        ],
        [
            json!({"e": null}),
            json!({"a": 1}),
            json!({"e": null, "a": 1}),
        ],
        [
            json!([1, 2]),
            json!({"a": "b", "c": null}),
            json!({"a": "b"}),
        ],
        [
            json!({}),
            json!({"a": {"bb": {"ccc": null}}}),
            json!({"a": {"bb": {}}}),
        ],
    ];
    for [original, patch, result] in cases {
        let store = Store::new(30);
        store.put(original).unwrap();
        store.patch(patch).unwrap();
        let too_large = json!({"past the limit": "of thirty bytes"});
        assert!(store.patch(too_large).is_err());
        assert_eq!(store.get(), result);
    }
}
