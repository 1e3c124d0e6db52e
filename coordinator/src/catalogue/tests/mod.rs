//! One suite for both databases. It runs on PostgreSQL when `TAPESTEAD_TEST_POSTGRES` holds the URL
//! of a server, and on SQLite otherwise; `tests/run` does both.

mod files;
mod jobs;
mod rig;
mod rules;
mod tapes;
