//! Where servers are, and when plain HTTP will do.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// `https://host:port` or `http://host:port`, with no slash at its end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BaseUrl {
    text: String,
    host: String,
}

/// The coordinators of one archive: one address, a list, or some with commas between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Addresses(Vec<BaseUrl>);

/// Whether a certificate can name it.
pub fn is_host(text: &str) -> bool {
    let is_label = |it: &str| {
        (1..64).contains(&it.len()) && it.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
    };
    text.parse::<IpAddr>().is_ok() || (text.len() < 254 && text.split('.').all(is_label))
}

/// Refuses a server that would take tokens in the clear from other hosts.
pub fn check_listener(listen: SocketAddr, is_secure: bool, plain_http: bool) -> Result<(), String> {
    if is_secure || plain_http || listen.ip().is_loopback() {
        return Ok(());
    }
    Err(format!(
        "{listen} would be served with no TLS; see `tapestead init`, or set plain_http = true on a network that you trust"
    ))
}

impl BaseUrl {
    pub fn new(address: SocketAddr, is_secure: bool) -> Self {
        Self {
            text: format!("{}://{address}", if is_secure { "https" } else { "http" }),
            host: address.ip().to_string(),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// As a certificate names it.
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn is_secure(&self) -> bool {
        self.text.starts_with("https:")
    }

    fn is_exposed(&self) -> bool {
        !self.is_secure()
            && self.host != "localhost"
            && !self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Ok(url) = reqwest::Url::parse(text.trim()) else {
            return Err(format!("{text:?} is not an address like https://host:7420"));
        };
        let is_bare = url.query().or(url.fragment()).is_none();
        match url.host_str() {
            _ if !url.username().is_empty() || url.password().is_some() => {
                Err("an address holds no user or password".into())
            }
            Some(host) if matches!(url.scheme(), "http" | "https") && is_bare => Ok(Self {
                text: url.as_str().trim_end_matches('/').to_owned(),
                host: host.trim_matches(['[', ']']).to_owned(),
            }),
            _ => Err(format!("{text:?} is not an address like https://host:7420")),
        }
    }
}

impl<'de> Deserialize<'de> for BaseUrl {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

impl Addresses {
    /// There is at least one.
    pub fn all(&self) -> &[BaseUrl] {
        &self.0
    }

    /// Refuses to send a token in the clear to another host, unless that `is_allowed` by `setting`.
    pub fn check_exposure(&self, is_allowed: bool, setting: &str) -> Result<(), String> {
        match self.0.iter().find(|it| it.is_exposed() && !is_allowed) {
            Some(url) => Err(format!(
                "{} has no TLS; use https://, or {setting} on a network that you trust",
                url.as_str()
            )),
            None => Ok(()),
        }
    }
}

impl From<BaseUrl> for Addresses {
    fn from(url: BaseUrl) -> Self {
        Self(vec![url])
    }
}

impl FromStr for Addresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

impl<'de> Deserialize<'de> for Addresses {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct OneOrSome;
        impl<'de> Visitor<'de> for OneOrSome {
            type Value = Addresses;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("an address, or a list of them")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Addresses, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Addresses, A::Error> {
                let urls = std::iter::from_fn(|| list.next_element().transpose())
                    .collect::<Result<Vec<_>, _>>()?;
                if urls.is_empty() {
                    Err(A::Error::custom("the list has no address"))
                } else {
                    Ok(Addresses(urls))
                }
            }
        }
        from.deserialize_any(OneOrSome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_alone() {
        let is_refused =
            |text: &str| text.parse::<Addresses>().unwrap().check_exposure(false, "").is_err();
        assert!(!is_refused("http://127.0.0.9:1, http://[::1]:2/,http://LOCALHOST,https://store1"));
        for text in [
            "http://store1",
            "https://a,http://10.0.0.1",
            "http://localhost.example",
            "http://127.0.0.1.example",
        ] {
            assert!(is_refused(text), "{text}");
        }
        for text in ["", "store1:7420", "https://a,", "https://a?b", "https://ana:secret@a"] {
            assert!(text.parse::<Addresses>().is_err_and(|it| !it.contains("secret")), "{text}");
        }
    }
}
