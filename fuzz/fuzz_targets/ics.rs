#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| flimgrid_fuzz::ics(bytes));
