//! One suite for both databases. It runs on PostgreSQL when `TAPESTEAD_TEST_POSTGRES` holds the URL
//! of a server, and on SQLite otherwise; `tests/run` does both.

mod audits;
mod backups;
mod drives;
mod effort;
mod endings;
mod events;
mod files;
mod healing;
mod jobs;
mod judge;
mod lies;
mod model;
mod names;
mod overviews;
mod peers;
mod placement;
mod queues;
mod recalls;
mod requests;
mod rig;
mod rules;
mod space;
mod tape_policy;
mod tape_tasks;
mod tapes;
mod trash;
