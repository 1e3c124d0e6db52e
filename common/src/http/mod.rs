//! HTTP, for code that runs on plain threads.
//!
//! Tokio owns the sockets. Everything that touches a disk, a database or a device is ordinary
//! blocking code, and meets the sockets through the bounded [`pipe`]s.

mod certifier;
mod client;
mod links;
mod listener;
pub mod outside;
pub mod pipe;
mod range;
pub mod server;
pub mod sigv4;

pub use certifier::Certifier;
pub use client::{Api, Http};
pub use range::byte_range;
pub use reqwest::Method;

/// The routes of an agent.
pub mod agent_routes {
    pub const READS: &str = "/v1/reads";
    pub const COPIES: &str = "/v1/copies";
    pub const PARTIALS: &str = "/v1/partials";
    pub const UPLOADS: &str = "/v1/uploads";
}
