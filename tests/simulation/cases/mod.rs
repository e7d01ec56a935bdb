//! Stories that are worth a name.

mod attachments;
mod channels;
mod churn;
mod connecting;
mod consent;
mod copies;
mod delivery;
mod details;
mod dishonesty;
mod editing;
mod erasure;
mod grace;
mod lists;
mod membership;
mod recovery;
mod relay;
mod renewal;
mod resealing;
mod restores;
mod sabotage;
mod settings;
mod theft;
