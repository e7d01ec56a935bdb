#![no_main]

use ampoule_fuzz::jose::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("jose", seeds()), |input: &[u8]| run(input));
