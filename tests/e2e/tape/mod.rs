//! Tape.

mod library;
mod rig;
mod tampering;
