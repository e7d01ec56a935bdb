#![no_main]

use ampoule_fuzz::bundle::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("bundle", seeds()), |input: &[u8]| run(input));
