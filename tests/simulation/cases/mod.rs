//! Stories that are worth a name.

mod channels;
mod churn;
mod connecting;
mod copies;
mod delivery;
mod dishonesty;
mod editing;
mod erasure;
mod grace;
mod membership;
mod recovery;
mod relay;
mod resealing;
mod sabotage;
mod theft;
