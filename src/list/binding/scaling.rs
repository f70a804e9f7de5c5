//! Between a sensor's numbers and an entry's. It is decimal, so that 3 × 0.1 is 0.3 and a long
//! keeps every digit.

use crate::wire::Decimal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scaling {
    pub(crate) scale: Decimal,
    pub(crate) offset: Decimal,
}

impl Scaling {
    pub(crate) const NONE: Self = Self { scale: Decimal::ONE, offset: Decimal::ZERO };

    /// `None` if the result is too large for any type.
    pub(crate) fn apply(self, raw: Decimal) -> Option<Decimal> {
        let Self { scale, offset } = self;
        raw.scaled(scale, offset).or_else(|| {
            Decimal::nearest(raw.approximate() * scale.approximate() + offset.approximate())
        })
    }

    /// The number that [`apply`](Self::apply) turns into `value`.
    pub(crate) fn reverse(self, value: Decimal) -> Option<Decimal> {
        let Self { scale, offset } = self;
        value.unscaled(scale, offset).or_else(|| {
            Decimal::nearest((value.approximate() - offset.approximate()) / scale.approximate())
        })
    }
}
