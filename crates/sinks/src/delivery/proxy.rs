//! Chooses a proxy from the environment, as curl does.

use std::net::IpAddr;

use ipnet::IpNet;
use reqwest::Url;

/// reqwest would take a proxy with any other scheme for no proxy at all.
const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

/// `HTTP_PROXY` in capitals is left out, since a web server sets it from a request's header.
fn variables(secure: bool) -> &'static [&'static str] {
    if secure {
        &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]
    } else {
        &["http_proxy", "all_proxy", "ALL_PROXY"]
    }
}

fn is_exempt(host: &str, list: &str) -> bool {
    let host = host.trim_matches(['[', ']']).trim_end_matches('.').to_lowercase();
    let covers = |entry: &str| match host.parse::<IpAddr>() {
        Ok(address) => entry.parse() == Ok(address) || entry.parse::<IpNet>().is_ok_and(|net| net.contains(&address)),
        Err(_) => host
            .strip_suffix(&entry.trim_matches('.').to_lowercase())
            .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
    };
    list.trim() == "*" || list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty()).any(covers)
}

/// `Url` reads as a browser does: it takes `\` for `/`, and skips extra slashes. Either could make a host of something
/// else, such as the `DOMAIN` of `DOMAIN\user:password@host`, and send the secrets there.
pub fn parse_url(text: &str) -> Option<Url> {
    let authority = text.split_once("://")?.1.split(['/', '?', '#']).next()?;
    let is_plain = !authority.is_empty() && !authority.contains('\\');
    Url::parse(&text.replace('\\', "%5C")).ok().filter(|_| is_plain)
}

/// The error never holds the variable's value, which may have a password in it.
pub fn choose(target: &Url, read: impl Fn(&str) -> Option<String>) -> Result<Option<Url>, String> {
    let first = |names: &[&'static str]| {
        names.iter().find_map(|name| Some((*name, read(name).filter(|value| !value.is_empty())?)))
    };
    let exempt = first(&["no_proxy", "NO_PROXY"])
        .is_some_and(|(_, list)| is_exempt(target.host_str().unwrap_or_default(), &list));
    let Some((name, value)) = first(variables(target.scheme() == "https")).filter(|_| !exempt) else {
        return Ok(None);
    };
    let (scheme, rest) = value.split_once("://").unwrap_or(("http", &value));
    let authority = rest.split('/').next().unwrap_or_default();
    let has_port = authority.rsplit(['@', ']']).next().is_some_and(|host| host.contains(':'));
    let port = if has_port || scheme.eq_ignore_ascii_case("https") { "" } else { ":1080" };
    let scheme = if scheme.eq_ignore_ascii_case("socks") { "socks5" } else { scheme };
    let proxy = parse_url(&format!("{scheme}://{authority}{port}")).filter(|url| SCHEMES.contains(&url.scheme()));
    proxy.map(Some).ok_or_else(|| format!("{name} is not a proxy's URL: write http://HOST:PORT"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_goes_only_to_the_host_that_it_names() {
        for text in [r"http://DOMAIN\user:secret@a.test/", r"http://b.test\@a.test/", "http:///secret/a.test"] {
            assert_eq!(parse_url(text), None, "{text}");
            assert!(
                choose(&"http://a.test/".parse().unwrap(), |name| (name == "http_proxy").then(|| text.to_owned()))
                    .is_err()
            );
        }
        assert_eq!(parse_url(r"http://DOMAIN%5Cuser:secret@a.test/x\y").unwrap().path(), "/x%5Cy");
    }

    #[test]
    fn each_scheme_has_its_own_variables_and_no_proxy_exempts_from_all() {
        for (url, environment, expected) in [
            ("http://a.test/", "HTTPS_PROXY=p:1 HTTP_PROXY=p:2", None),
            ("https://a.test/", "http_proxy=p:1", None),
            ("https://a.test/", "HTTPS_PROXY=p:1 https_proxy=http://u:x@p:2/", Some(2)),
            ("https://a.test/", "https_proxy= HTTPS_PROXY=p:1", Some(1)),
            ("http://a.test/", "ALL_PROXY=u:x@p", Some(1080)),
            ("http://localhost/", "http_proxy=[::1]", Some(1080)),
            ("http://a.test/", "http_proxy=p:1 NO_PROXY=*", None),
            ("http://b.A.test./", "http_proxy=p:1 no_proxy=x,.a.test", None),
            ("http://a.test:81/", "http_proxy=p:1 no_proxy=.a.test", None),
            ("http://ba.test/", "http_proxy=p:1 no_proxy=a.test NO_PROXY=*", Some(1)),
            ("http://10.1.2.3/", "http_proxy=p:1 no_proxy=10.0.0.0/8", None),
            ("http://10.1.2.3/", "http_proxy=p:1 no_proxy=2.3", Some(1)),
            ("http://[2001:db8::1]/", "http_proxy=p:1 no_proxy=2001:db8::1", None),
        ] {
            let read = |name: &str| {
                environment.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).map(str::to_owned)
            };
            let proxy = choose(&url.parse().unwrap(), read).unwrap();
            assert_eq!(proxy.and_then(|proxy| proxy.port()), expected, "{url} {environment}");
        }
    }
}
