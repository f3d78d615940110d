//! The proxy that the environment names.

use std::env;

use ureq::Proxy;

use crate::error::RegistryError;

/// The first that is set counts. Every registry that could need a proxy is spoken to with TLS.
const VARIABLES: [&str; 6] = [
    "HTTPS_PROXY",
    "https_proxy",
    "ALL_PROXY",
    "all_proxy",
    "HTTP_PROXY",
    "http_proxy",
];

fn first_set(variables: &[&'static str]) -> Option<(&'static str, String)> {
    variables.iter().find_map(|&variable| {
        let value = env::var_os(variable).filter(|value| !value.is_empty())?;
        Some((variable, value.to_string_lossy().into()))
    })
}

/// The proxy for a pull from `registry`, which is a host and perhaps a port.
pub(super) fn for_registry(registry: &str) -> Result<Option<Proxy>, RegistryError> {
    let Some((variable, url)) = first_set(&VARIABLES) else {
        return Ok(None);
    };
    // The URL may hold a password, so it is not shown.
    let unusable = |_| RegistryError::BadProxy { variable };
    let named = Proxy::new(&url).map_err(unusable)?;
    // As with Docker, the proxy looks names up. Behind one, the host often cannot.
    let resolves_here = named.protocol() == ureq::ProxyProtocol::Socks4;
    let mut proxy = Proxy::builder(named.protocol())
        .host(named.host())
        .port(named.port())
        .resolve_target(resolves_here);
    if let Some(username) = named.username() {
        proxy = proxy.username(username);
    }
    if let Some(password) = named.password() {
        proxy = proxy.password(password);
    }

    let (_, exceptions) = first_set(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
    let exceptions = exceptions.split(',').map(str::trim);
    for exception in exceptions.filter(|exception| !exception.is_empty()) {
        // A name also stands for those below it.
        proxy = proxy.no_proxy(exception).no_proxy(&format!(".{exception}"));
        if exception == registry
            && let Some((host, _port)) = registry.rsplit_once(':')
        {
            proxy = proxy.no_proxy(host);
        }
    }
    Ok(Some(proxy.build().map_err(unusable)?))
}
