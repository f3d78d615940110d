//! Generates `openapi.json` from the table of operations and the types, and checks that the
//! committed one is current.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::request::{self, Description, Operation, Phase};
use crate::{FIRECRACKER_VERSION, types};

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn response(description: &str, schema: Value) -> Value {
    json!({ "description": description, "content": content(schema) })
}

/// OpenAPI's Operation Object. `error` is the schema of a refusal.
fn entry(operation: &Operation, description: Description, error: Value) -> Value {
    let Description {
        name,
        summary,
        body,
        answer,
    } = description;
    let when = match operation.phase {
        Phase::BeforeBoot => " Only before boot.",
        Phase::AfterBoot => " Only after boot.",
        Phase::Always => "",
    };
    let mut entry = json!({
        "operationId": name[..1].to_lowercase() + &name[1..],
        "summary": format!("{}{when}", summary.trim()),
        "responses": { "default": response("Refused, with nothing changed.", error) },
    });
    match answer {
        Some(schema) => entry["responses"]["200"] = response("The answer.", schema),
        None => entry["responses"]["204"] = json!({ "description": "Done." }),
    }
    if let Some(schema) = body {
        let is_optional = schema.get("anyOf").is_some();
        entry["requestBody"] = json!({ "required": !is_optional, "content": content(schema) });
    }
    if let Some(parameter) = operation.parameter() {
        entry["parameters"] = json!([{
            "name": parameter.name,
            "in": "path",
            "required": true,
            "schema": { "type": "string" },
        }]);
    }
    entry
}

fn document() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut generator = settings.into_generator();
    let error: Value = generator.subschema_for::<types::Error>().into();
    let descriptions = request::describe(&mut generator);
    let mut paths = json!({});
    for (operation, description) in Operation::ALL.iter().zip(descriptions) {
        let method = operation.method.to_lowercase();
        paths[operation.path][method] = entry(operation, description, error.clone());
    }
    let schemas = generator.take_definitions(true);
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "vmm",
            "version": FIRECRACKER_VERSION,
            "description": "Firecracker's API, on a Unix socket.",
        },
        "paths": paths,
        "components": { "schemas": schemas },
    })
}

#[test]
fn the_committed_document_is_current() {
    let text = format!("{:#}\n", document());
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == text,
        "run `UPDATE_OPENAPI=1 cargo test -p vmm-firecracker`"
    );
}
