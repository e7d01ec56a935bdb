#![no_main]

use ampoule_fuzz::control::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("control", seeds()), |input: &[u8]| run(input));
