//! The program as a user runs it. Tests with `gpu` in their name need an adapter, and fail without one.

mod accuracy;
mod bad_input;
#[path = "../children/mod.rs"]
mod children;
mod commands;
mod components;
mod coverage;
mod detectors;
mod diagnosis;
#[cfg(target_os = "linux")]
mod faults;
mod instruments;
mod irf;
mod library;
mod movement;
mod options;
mod paper;
mod phasors;
mod pile_up;
mod pixels;
mod priors;
mod sharing;
mod smooth;
mod support;
mod time_base;
mod totals;
mod warnings;
