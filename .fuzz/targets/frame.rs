#![no_main]

use ampoule_fuzz::frame::{run, seeds};

libfuzzer_sys::fuzz_target!(init: ampoule_fuzz::sow("frame", seeds()), |input: &[u8]| run(input));
