//! HTTP, for code that runs on plain threads.
//!
//! Tokio owns the sockets. Everything that touches a disk, a database or a device is ordinary
//! blocking code, and meets the sockets through the bounded [`pipe`]s.

mod client;
mod links;
mod listener;
pub mod outside;
pub mod pipe;
pub mod server;

pub use client::{Api, Http};
pub use reqwest::Method;

/// The routes of an agent.
pub mod agent_routes {
    pub const READS: &str = "/v1/reads";
    pub const PARTIALS: &str = "/v1/partials";
    pub const UPLOADS: &str = "/v1/uploads";
}
