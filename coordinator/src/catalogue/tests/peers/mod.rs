//! Catalogues that are peers, with calls in place of a network.

mod causality;
mod flow;
mod guards;
mod model;
mod net;
mod tasks;
