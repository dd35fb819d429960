//! What a run tells the user, and keeps for the result.

/// Automatic choices, and warnings. Each is logged as it is added.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    pub choices: Vec<String>,
    pub warnings: Vec<String>,
    is_muted: bool,
}

impl Notes {
    /// Notes that are not logged, for a step whose choices do not concern the user.
    pub(crate) fn muted() -> Self {
        Self { is_muted: true, ..Self::default() }
    }

    pub(crate) fn choose(&mut self, text: impl Into<String>) {
        let text = text.into();
        if !self.is_muted {
            log::info!("{text}");
        }
        self.choices.push(text);
    }

    pub(crate) fn warn(&mut self, text: impl Into<String>) {
        let text = text.into();
        if !self.is_muted {
            log::warn!("{text}");
        }
        self.warnings.push(text);
    }
}

/// A number to `digits` significant digits, without an exponent.
pub(crate) fn rounded(value: f64, digits: i32) -> String {
    let size = if value.is_normal() { value.abs().log10().floor() as i32 } else { 0 };
    format!("{value:.*}", (digits - 1 - size).clamp(0, 12) as usize)
}
