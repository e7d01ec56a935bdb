//! Stories that are worth a name.

mod channels;
mod delivery;
mod dishonesty;
mod erasure;
mod membership;
mod recovery;
mod relay;
mod resealing;
mod sabotage;
