//! What somebody means by the text in a search box. A report's `search.js` reads the same text in the same way.

use bgp_inspect_wire::Asn;
use bgp_inspect_wire::address::parse_network;
use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum RouteQuery {
    #[default]
    All,
    /// The routes with this AS in their path.
    As(Asn),
    /// The routes that cover this address or prefix, or lie inside it.
    Network(IpNet),
    /// The routes that have this text as whole words or whole numbers.
    Words(String),
}

fn has_words(text: &str, words: &str) -> bool {
    let is_open = words.ends_with(|last: char| !last.is_alphanumeric());
    let text = text.to_lowercase();
    text.char_indices().any(|(start, _)| {
        let Some(rest) = text[start..].strip_prefix(words) else { return false };
        !text[..start].ends_with(|before: char| before.is_alphanumeric() || ".:".contains(before))
            && (is_open || !rest.starts_with(char::is_alphanumeric))
    })
}

impl RouteQuery {
    pub fn parse(text: &str) -> Self {
        let text = text.trim().to_lowercase();
        let digits = text.strip_prefix("as").unwrap_or(&text).trim_start();
        // Without `AS`, 1.10 is the beginning of an address.
        let asn = digits.parse().map(Asn).ok().or_else(|| text.parse().ok().filter(|_| text.starts_with("as")));
        match (asn, parse_network(&text)) {
            _ if text.is_empty() => Self::All,
            (Some(asn), _) => Self::As(asn),
            (_, Ok(network)) => Self::Network(network),
            _ => Self::Words(text),
        }
    }

    /// `route` is a prefix with any distinguisher, or an EVPN route or a flow specification in words.
    pub fn matches(&self, route: &str, path: &str) -> bool {
        match self {
            Self::All => true,
            Self::As(asn) => has_words(path, &asn.0.to_string()),
            Self::Network(wanted) => route
                .split([' ', ','])
                .filter_map(|word| parse_network(word).ok())
                .any(|network| network.contains(wanted) || wanted.contains(&network)),
            Self::Words(words) => has_words(route, words) || has_words(path, words),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_matched_however_they_are_spelt() {
        for (text, route, path, is_found) in [
            ("AS174", "11.0.0.0/8", "1 {2,174}", true),
            ("as 174", "174.0.0.0/8", "1740 3174", false),
            ("AS0", "11.0.0.0/8", "1 0", true),
            ("AS1.10", "11.0.0.0/8", "65546", true),
            ("174 3356", "11.0.0.0/8", "174 33560", false),
            ("11.1.2.0/24", "111.1.2.0/24", "1", false),
            ("11.1.0.0/16", "11.1.2.0/24 rd 1:1", "1", true),
            ("11.1.2.9", "flow dst 11.1.2.0/24, port 80", "1", true),
            ("11.1", "11.1.2.0/24", "1", true),
            ("11.1", "11.10.11.1/32", "1", false),
            ("2001:0DB8:0:0::/48", "2001:db8::/48", "1", true),
            ("::/0", "11.0.0.0/8", "1", false),
            ("64500:1", "11.0.0.0/8 rd 64500:10", "1", false),
        ] {
            assert_eq!(RouteQuery::parse(text).matches(route, path), is_found, "{text}");
        }
    }
}
