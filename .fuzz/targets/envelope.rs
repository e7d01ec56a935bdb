#![no_main]

use ampoule_fuzz::envelope::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("envelope", seeds()), |input: &[u8]| run(input));
