//! What each fuzz target does with an input, and the sound inputs that it starts from.
//!
//! ```text
//! cargo fuzz run --fuzz-dir .fuzz --sanitizer none frame -- -max_total_time=600
//! ```
//!
//! There is no `unsafe` in the code under test, so no sanitiser is needed, and stable Rust will do.

pub mod bundle;
pub mod control;
pub mod envelope;
pub mod fact;
pub mod frame;
pub mod jose;

/// Puts `seeds` in the corpus of `target`, before libFuzzer reads that.
pub fn sow(target: &str, seeds: Vec<Vec<u8>>) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&folder).unwrap();
    for (number, seed) in seeds.iter().enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
    }
}
