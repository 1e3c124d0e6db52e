//! The built binary, used as a user would: real daemons, real sockets, real files.
//!
//! The catalogue is PostgreSQL when `TAPESTEAD_TEST_POSTGRES` holds a server's URL. The `tape`
//! tests use the library that `TAPESTEAD_TEST_CHANGER` names, or else the virtual one.

#![expect(clippy::unwrap_used, reason = "a helper of tests fails as a test does")]

mod access;
mod adoption;
mod api;
mod archive;
mod audits;
mod backups;
mod compatibility;
mod crashes;
mod doctor;
mod dump;
mod failover;
mod folders;
mod full_disk;
mod limits;
mod lists;
mod load;
mod long;
mod peers;
mod policy;
mod postgres;
mod races;
mod reconcile;
mod recovery;
mod report;
mod rules;
mod running;
mod samples;
mod settings;
mod tape;
mod tls;
mod trees;
mod volumes;
mod watchers;
