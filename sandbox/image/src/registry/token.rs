//! Tokens, which most registries want in place of a password (the Distribution project's "Token
//! Authentication Specification" and "OAuth2 Token Authentication").

use std::time::Duration;

use ureq::http::{Response, StatusCode};
use ureq::{Agent, Body};

use super::credentials::Secret;
use crate::document;
use crate::error::{RegistryError, Result};

/// A parameter of a challenge such as `Bearer realm="…",service="…"`. Its quotes are optional (RFC
/// 9110, 11.2).
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let words = words(challenge).into_iter();
    let mut parameters = words.filter_map(|word| word.split_once('='));
    let (_, value) = parameters.find(|(own, _)| own.eq_ignore_ascii_case(name))?;
    Some(value.trim_matches('"'))
}

/// Splits a challenge at the commas and spaces that are outside quotes.
fn words(challenge: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut start = 0;
    let mut quoted = false;
    for (at, letter) in challenge.char_indices() {
        match letter {
            '"' => quoted = !quoted,
            ',' | ' ' if !quoted => {
                words.push(&challenge[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    words.push(&challenge[start..]);
    words
}

/// Where a registry says that tokens are to be had.
pub(super) struct Challenge {
    realm: String,
    service: Option<String>,
}

impl Challenge {
    /// That of a refusal, if it asks for a token.
    pub fn of(refusal: &Response<Body>) -> Option<Self> {
        const SCHEME: &str = "bearer";
        let headers = refusal.headers().get_all("WWW-Authenticate");
        let mut challenges = headers.iter().filter_map(|value| value.to_str().ok());
        let challenge = challenges.find(|challenge| {
            let scheme = challenge.get(..SCHEME.len());
            scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(SCHEME))
        })?;
        Some(Self {
            realm: parameter(challenge, "realm")?.into(),
            service: parameter(challenge, "service").map(String::from),
        })
    }

    /// Asks for a token with which `repository` can be pulled.
    pub fn ask(
        &self,
        agent: &Agent,
        repository: &str,
        secret: Option<&Secret>,
        patience: Duration,
    ) -> Result<Response<Body>> {
        let scope = format!("repository:{repository}:pull");
        let mut fields = vec![("scope", scope.as_str())];
        fields.extend(self.service.as_deref().map(|service| ("service", service)));
        let outcome = if let Some(Secret::IdentityToken(token)) = secret {
            fields.push(("grant_type", "refresh_token"));
            fields.push(("refresh_token", token));
            fields.push(("client_id", "vmm"));
            let request = agent.post(&self.realm).config();
            request
                .timeout_global(Some(patience))
                .build()
                .send_form(fields)
        } else {
            let mut request = agent.get(&self.realm).query_pairs(fields);
            if let Some(Secret::Password(login)) = secret {
                request = request.header("Authorization", format!("Basic {login}"));
            }
            request
                .config()
                .timeout_global(Some(patience))
                .build()
                .call()
        };
        Ok(outcome.map_err(|error| RegistryError::TokenUnreachable(error.into_io()))?)
    }
}

/// What a token server answers.
#[derive(serde::Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

/// The token in a token server's answer, unless that is a refusal.
pub(super) fn granted(response: Response<Body>) -> Result<Option<String>> {
    let status = response.status();
    if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
        return Err(RegistryError::TokenStatus(status).into());
    }
    if !status.is_success() {
        return Ok(None);
    }
    let bytes = document::read(response.into_body().into_reader())?;
    let grant: Grant = document::parse(&bytes)?;
    let token = grant.token.filter(|token| !token.is_empty());
    Ok(token.or(grant.access_token))
}
