//! Numbers and users' text, as reports show them.

use std::fmt::Write;

use crate::model::Quantity;

/// For HTML and XML, in content or in quotes. The answer is ASCII, as TIFF requires.
pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        // XML has no way to write most control characters.
        let c = if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') { '\u{fffd}' } else { c };
        if c.is_ascii() && !"<>&\"'".contains(c) {
            escaped.push(c);
        } else {
            let _ = write!(escaped, "&#{};", u32::from(c));
        }
    }
    escaped
}

/// The decimals that show two digits of a standard deviation.
pub(super) fn decimals(sd: f64) -> usize {
    if sd > 0.0 { (1.0 - sd.log10().floor()).clamp(0.0, 7.0) as usize } else { 3 }
}

pub(super) fn fixed(value: f64, decimals: usize) -> String {
    if value.is_nan() { "–".into() } else { format!("{value:.decimals$}") }
}

/// A whole number with its digits in threes.
pub(super) fn count(value: f64) -> String {
    let digits = fixed(value, 0);
    let mut text = String::new();
    for (index, digit) in digits.chars().enumerate() {
        if index > 0 && (digits.len() - index).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

pub(super) fn p_value(value: f64) -> String {
    if value < 1e-4 { "< 0.0001".into() } else { fixed(value, decimals(value)) }
}

/// The unit to show: none for a fraction.
pub(super) fn unit(quantity: Quantity) -> &'static str {
    if quantity.unit() == "1" { "" } else { quantity.unit() }
}

pub(super) fn with_unit(name: &str, unit: &str) -> String {
    if unit.is_empty() || unit == "1" { name.to_owned() } else { format!("{name} ({unit})") }
}

pub(super) fn label(quantity: Quantity) -> String {
    with_unit(quantity.name(), quantity.unit())
}

/// JSON for a script element. Without a `<`, no text can end the element or open a comment in it.
pub(super) fn script_data(facts: &serde_json::Value) -> String {
    facts.to_string().replace('<', "\\u003c")
}
