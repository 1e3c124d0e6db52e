//! Tickets: the coordinator's signed word that their bearer may read or write certain copies.
//!
//! Each volume has a key of its own, so an agent can neither use nor forge another's tickets.
//! A ticket opens nothing without a *proof* from the token that asked for it. The proof differs for
//! each volume, and does not give the token away.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AccountName, CopyId, Digest, Entry, PeerName, SiteName, Time, Uid};

/// A copy that may be written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Expected {
    pub entry: Entry,
    /// Absent for a new version, whose sender states the digest after the bytes.
    pub sha256: Option<Digest>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    Read(Vec<CopyId>),
    Write(Vec<Expected>),
}

/// Whom a ticket was signed for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bearer {
    /// A client, which reads or stores for this account.
    Account(AccountName),
    /// An agent or a drive of this site.
    Site(SiteName),
    /// An agent of another archive.
    Peer(PeerName),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    /// By the coordinator's clock.
    pub expires: Time,
    pub bearer: Bearer,
    /// The digest of its proof, if it needs one.
    pub holder: Option<Digest>,
    pub grant: Grant,
}

/// `<volume>.<claims>.<signature>`, and `~<proof>` when it is presented.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Ticket(pub String);

crate::word::hex_bytes!(TicketKey, 32, "ticket key", "The secret that signs one volume's tickets.");

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketError {
    #[error("the ticket is malformed")]
    Malformed,
    #[error("the ticket was not signed for this volume by this archive")]
    Forged,
    #[error("the ticket was signed for another token")]
    Borrowed,
    #[error("the ticket expired at {0:.0}")]
    Expired(Time),
}

impl TicketKey {
    pub fn derive(archive_secret: &[u8; 32], volume: Uid) -> Self {
        Self(blake3::keyed_hash(archive_secret, &volume.0).into())
    }

    fn signature(&self, signed: &str) -> blake3::Hash {
        blake3::keyed_hash(&self.0, signed.as_bytes())
    }
}

fn proof(token: Digest, volume: Uid) -> String {
    Digest::of(format!("{token}.{volume}").as_bytes()).to_string()
}

impl Ticket {
    /// For [`Claims::holder`], from the digest of a token.
    pub fn holder(token: Digest, volume: Uid) -> Digest {
        Digest::of(proof(token, volume).as_bytes())
    }

    /// With the proof of a token, given its digest. One that has a proof keeps it.
    pub fn presented(&self, token: Digest) -> Self {
        match self.volume() {
            Ok(volume) if !self.0.contains('~') => {
                Self(format!("{}~{}", self.0, proof(token, volume)))
            }
            _ => self.clone(),
        }
    }

    pub fn sign(key: &TicketKey, volume: Uid, claims: &Claims) -> Self {
        // Serialising fails only for maps with odd keys, and an empty ticket opens nothing.
        let claims = serde_json::to_vec(claims).unwrap_or_default();
        let signed = format!("{volume}.{}", BASE64.encode(claims));
        let signature = key.signature(&signed);
        Self(format!("{signed}.{signature}"))
    }

    /// The volume that the ticket claims to be for. Nothing is checked yet.
    pub fn volume(&self) -> Result<Uid, TicketError> {
        let (volume, _) = self.0.split_once('.').ok_or(TicketError::Malformed)?;
        volume.parse().map_err(|_| TicketError::Malformed)
    }

    pub fn open(&self, key: &TicketKey, now: Time) -> Result<Claims, TicketError> {
        let (ticket, proof) = self.0.split_once('~').unwrap_or((&self.0, ""));
        let (signed, signature) = ticket.rsplit_once('.').ok_or(TicketError::Malformed)?;
        // `Hash` compares in constant time.
        if blake3::Hash::from_hex(signature).ok() != Some(key.signature(signed)) {
            return Err(TicketError::Forged);
        }
        let (_, claims) = signed.split_once('.').ok_or(TicketError::Malformed)?;
        let claims = BASE64.decode(claims).map_err(|_| TicketError::Malformed)?;
        let claims: Claims = serde_json::from_slice(&claims).map_err(|_| TicketError::Malformed)?;
        if now > claims.expires {
            return Err(TicketError::Expired(claims.expires));
        } else if claims.holder.is_some_and(|it| it != Digest::of(proof.as_bytes())) {
            return Err(TicketError::Borrowed);
        }
        Ok(claims)
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Ticket(..)")
    }
}

impl fmt::Debug for TicketKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("TicketKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_opens_only_unchanged_in_time_and_at_its_volume() {
        let (volume, other) = (Uid([1; 16]), Uid([2; 16]));
        let key = TicketKey::derive(&[7; 32], volume);
        let expires = Time::from_millis(1000);
        let bearer = Bearer::Site("disk2".parse().unwrap());
        let grant = |copy| Claims {
            expires,
            bearer: bearer.clone(),
            holder: None,
            grant: Grant::Read(vec![CopyId(copy)]),
        };
        let ticket = Ticket::sign(&key, volume, &grant(5));

        assert_eq!(ticket.volume(), Ok(volume));
        assert_eq!(ticket.open(&key, expires), Ok(grant(5)));
        assert_eq!(ticket.open(&key, Time::from_millis(1001)), Err(TicketError::Expired(expires)));
        let other_key = TicketKey::derive(&[7; 32], other);
        assert_eq!(ticket.open(&other_key, expires), Err(TicketError::Forged));

        let wider = Ticket::sign(&other_key, volume, &grant(6));
        let (claims, signature) =
            (wider.0.rsplit_once('.').unwrap().0, ticket.0.rsplit_once('.').unwrap().1);
        assert_eq!(
            Ticket(format!("{claims}.{signature}")).open(&key, expires),
            Err(TicketError::Forged)
        );
        let (token, theirs) = (Digest::of(b"ours"), Digest::of(b"theirs"));
        let held = Ticket::sign(
            &key,
            volume,
            &Claims { holder: Some(Ticket::holder(token, volume)), ..grant(5) },
        );
        assert!(held.presented(token).presented(theirs).open(&key, expires).is_ok());
        for ticket in
            [held.presented(theirs), Ticket(format!("{}~{}", held.0, proof(token, other))), held]
        {
            assert_eq!(ticket.open(&key, expires), Err(TicketError::Borrowed));
        }
        assert_eq!(Ticket("x".into()).open(&key, expires), Err(TicketError::Malformed));
    }
}
