//! Generates `openapi.json` from the table of operations and the types, and checks that the committed one is current.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use crate::{FIRECRACKER_VERSION, Operation, Phase, request, types};

pub(crate) struct Document {
    generator: SchemaGenerator,
    paths: Value,
}

impl Document {
    pub fn schema<T: JsonSchema>(&mut self) -> Value {
        self.generator.subschema_for::<T>().into()
    }

    pub fn add(
        &mut self,
        operation: &Operation,
        name: &str,
        summary: &str,
        body: Option<Value>,
        answer: Option<Value>,
    ) {
        let content = |schema: Value| json!({ "application/json": { "schema": schema } });
        let refusal = json!({ "description": "Refused, with nothing changed.", "content": content(self.schema::<types::Error>()) });
        let when = match operation.phase {
            Phase::BeforeBoot => " Only before boot.",
            Phase::AfterBoot => " Only after boot.",
            Phase::Always => "",
        };
        let mut entry = json!({
            "operationId": name[..1].to_lowercase() + &name[1..],
            "summary": format!("{}{when}", summary.trim()),
            "responses": { "default": refusal },
        });
        match answer {
            Some(schema) => {
                entry["responses"]["200"] =
                    json!({ "description": "The answer.", "content": content(schema) })
            }
            None => entry["responses"]["204"] = json!({ "description": "Done." }),
        }
        if let Some(schema) = body {
            entry["requestBody"] =
                json!({ "required": schema.get("anyOf").is_none(), "content": content(schema) });
        }
        if let Some((name, _)) = operation.parameter() {
            entry["parameters"] = json!([{ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }]);
        }
        self.paths[operation.path][operation.method.to_lowercase()] = entry;
    }
}

#[test]
fn the_committed_document_is_current() {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut document = Document {
        generator: settings.into_generator(),
        paths: json!({}),
    };
    request::describe(&mut document);
    let whole = json!({
        "openapi": "3.1.0",
        "info": { "title": "vmm", "version": FIRECRACKER_VERSION, "description": "Firecracker's API, on a Unix socket." },
        "paths": document.paths,
        "components": { "schemas": document.generator.take_definitions(true) },
    });
    let text = format!("{whole:#}\n");
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == text,
        "run `UPDATE_OPENAPI=1 cargo test -p vmm-firecracker`"
    );
}
