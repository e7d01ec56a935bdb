#![no_main]

use ampoule_fuzz::fact::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("fact", seeds()), |input: &[u8]| run(input));
