//! The types of the protocol.

use std::fmt;

/// The type of a value. The tenth type, `Nil`, marks the lack of one: see [`NoValue`].
///
/// [`NoValue`]: super::NoValue
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Type {
    /// `Bo`
    Boolean,
    /// `By`, a `u8`.
    Byte,
    /// `Sh`, an `i16`.
    Short,
    /// `USh`, a `u16`.
    UShort,
    /// `In`, an `i32`.
    Integer,
    /// `Lo`, an `i64`.
    Long,
    /// `Si`, an `f32`.
    Single,
    /// `Do`, an `f64`.
    Double,
    /// `St`, UTF-8 without `{`, `}` or `:`.
    String,
}

impl Type {
    pub(crate) const ALL: [Self; 9] = [
        Self::Boolean,
        Self::Byte,
        Self::Short,
        Self::UShort,
        Self::Integer,
        Self::Long,
        Self::Single,
        Self::Double,
        Self::String,
    ];

    /// The type's mark on the wire, such as `USh`.
    pub const fn tag(self) -> &'static str {
        self.spellings().0
    }

    /// The type's name in exchange lists, such as `ushort`.
    pub const fn name(self) -> &'static str {
        self.spellings().1
    }

    const fn spellings(self) -> (&'static str, &'static str) {
        match self {
            Self::Boolean => ("Bo", "boolean"),
            Self::Byte => ("By", "byte"),
            Self::Short => ("Sh", "short"),
            Self::UShort => ("USh", "ushort"),
            Self::Integer => ("In", "integer"),
            Self::Long => ("Lo", "long"),
            Self::Single => ("Si", "single"),
            Self::Double => ("Do", "double"),
            Self::String => ("St", "string"),
        }
    }

    pub(crate) fn from_tag(tag: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|ty| ty.tag().as_bytes() == tag)
    }

    pub(crate) const fn is_integer(self) -> bool {
        matches!(self, Self::Byte | Self::Short | Self::UShort | Self::Integer | Self::Long)
    }

    pub(crate) const fn is_number(self) -> bool {
        !matches!(self, Self::Boolean | Self::String)
    }

    pub(super) const fn range_text(self) -> &'static str {
        match self {
            Self::Boolean => "false or true",
            Self::Byte => "0 to 255",
            Self::Short => "-32768 to 32767",
            Self::UShort => "0 to 65535",
            Self::Integer => "-2147483648 to 2147483647",
            Self::Long => "-9223372036854775808 to 9223372036854775807",
            Self::Single => "about ±3.4e38",
            Self::Double => "about ±1.8e308",
            Self::String => "text",
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
