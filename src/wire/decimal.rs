//! Exact decimal numbers, for the places where a float would round.

/// `digits × 10^exponent`, with no trailing zeros in `digits`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decimal {
    digits: i128,
    exponent: i32,
}

/// Why text could not be parsed as a [`Decimal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inexact {
    NotNumber,
    /// A number with more significant digits than 128 bits hold.
    TooManyDigits,
}

impl Decimal {
    pub(crate) const ZERO: Self = Self { digits: 0, exponent: 0 };
    pub(crate) const ONE: Self = Self { digits: 1, exponent: 0 };

    /// Reads fixed or scientific notation, with a decimal point or comma.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, Inexact> {
        let (negative, text) = split_sign(text);
        let (mantissa, exponent) = match split_at_first(text, b"eE") {
            Some((mantissa, exponent)) => (mantissa, parse_exponent(exponent)?),
            None => (text, 0),
        };
        let (whole, fraction) = split_at_first(mantissa, b".,").unwrap_or((mantissa, &[]));
        let figures = || whole.iter().chain(fraction);
        let length = whole.len() + fraction.len();
        if length == 0 || !figures().all(u8::is_ascii_digit) {
            return Err(Inexact::NotNumber);
        }

        let zeros = figures().rev().take_while(|&&figure| figure == b'0').count();
        let digits = figures()
            .take(length - zeros)
            .try_fold(0_i128, |sum, figure| {
                sum.checked_mul(10)?.checked_add(i128::from(figure - b'0'))
            })
            .ok_or(Inexact::TooManyDigits)?;
        let places = |count| i32::try_from(count).unwrap_or(i32::MAX);
        let exponent = exponent.saturating_add(places(zeros) - places(fraction.len()));
        Ok(Self::new(if negative { -digits } else { digits }, exponent))
    }

    /// The shortest decimal that reads back as `number`, if that is finite.
    pub(crate) fn nearest(number: f64) -> Option<Self> {
        Self::parse(format!("{number:e}").as_bytes()).ok()
    }

    fn new(mut digits: i128, mut exponent: i32) -> Self {
        if digits == 0 {
            return Self::ZERO;
        }
        while digits % 10 == 0 {
            digits /= 10;
            exponent = exponent.saturating_add(1);
        }
        Self { digits, exponent }
    }

    pub(crate) const fn is_whole(self) -> bool {
        self.exponent >= 0
    }

    /// The nearest integer, halves away from zero; `None` if it is too large.
    pub(crate) fn round(self) -> Option<i128> {
        if self.is_whole() {
            return self.digits_at(0);
        }
        let Some(unit) = 10_i128.checked_pow(self.exponent.unsigned_abs()) else { return Some(0) };
        let away = (self.digits % unit).abs() >= unit / 2;
        Some(self.digits / unit + i128::from(away) * self.digits.signum())
    }

    /// `self × scale + offset`, if that can be held exactly.
    pub(crate) fn scaled(self, scale: Self, offset: Self) -> Option<Self> {
        let product = Self::new(
            self.digits.checked_mul(scale.digits)?,
            self.exponent.checked_add(scale.exponent)?,
        );
        if offset == Self::ZERO {
            return Some(product);
        }
        let exponent = product.exponent.min(offset.exponent);
        let sum = product.digits_at(exponent)?.checked_add(offset.digits_at(exponent)?)?;
        Some(Self::new(sum, exponent))
    }

    /// `(self − offset) ÷ scale`, if that has finitely many digits and they fit.
    pub(crate) fn unscaled(self, scale: Self, offset: Self) -> Option<Self> {
        let Self { mut digits, mut exponent } =
            self.scaled(Self::ONE, Self { digits: -offset.digits, ..offset })?;
        while digits.checked_rem(scale.digits)? != 0 {
            (digits, exponent) = (digits.checked_mul(10)?, exponent.checked_sub(1)?);
        }
        Some(Self::new(digits / scale.digits, exponent.checked_sub(scale.exponent)?))
    }

    /// The nearest `f64`.
    pub(crate) fn approximate(self) -> f64 {
        self.to_string().parse().unwrap_or(f64::NAN)
    }

    /// Formats without an exponent, for sysfs and shell scripts, unless the exponent is beyond ±40.
    pub(crate) fn plain(self) -> String {
        const MOST_PLACES: usize = 40;
        let (sign, digits) = (if self.digits < 0 { "-" } else { "" }, self.digits.unsigned_abs());
        match self.exponent.unsigned_abs() as usize {
            places if places > MOST_PLACES => self.to_string(),
            zeros if self.is_whole() => format!("{sign}{digits}{}", "0".repeat(zeros)),
            places => {
                let figures = format!("{digits:0>width$}", width = places + 1);
                let (whole, fraction) = figures.split_at(figures.len() - places);
                format!("{sign}{whole}.{fraction}")
            }
        }
    }

    fn digits_at(self, exponent: i32) -> Option<i128> {
        self.digits.checked_mul(10_i128.checked_pow(self.exponent.abs_diff(exponent))?)
    }
}

impl From<u64> for Decimal {
    fn from(number: u64) -> Self {
        Self::new(number.into(), 0)
    }
}

impl std::fmt::Display for Decimal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}e{}", self.digits, self.exponent)
    }
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

fn split_at_first<'a>(text: &'a [u8], separators: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.iter().position(|byte| separators.contains(byte))?;
    Some((&text[..at], &text[at + 1..]))
}

/// Saturates on overflow, so a huge exponent gives "too large" or "not whole", not a syntax error.
fn parse_exponent(text: &[u8]) -> Result<i32, Inexact> {
    let (negative, figures) = split_sign(text);
    if figures.is_empty() || !figures.iter().all(u8::is_ascii_digit) {
        return Err(Inexact::NotNumber);
    }
    let size = lexical_core::parse::<i32>(figures).unwrap_or(i32::MAX);
    Ok(if negative { -size } else { size })
}
