//! The reduction, on journals that are written by hand or at random, honest or not.

#![allow(clippy::unwrap_used, reason = "test support")]

mod authenticity;
mod convergence;
mod membership;
mod ratchet;
mod script;
