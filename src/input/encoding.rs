//! Turns a file's bytes into text. Nothing is guessed: a byte-order mark or a setting names the
//! encoding, and otherwise it is UTF-8.

#[derive(Clone, Copy, Default)]
pub(crate) struct Encoding(#[cfg(feature = "encodings")] Option<&'static encoding_rs::Encoding>);

/// Bytes that are not text in their encoding.
pub(super) struct Undecodable {
    /// The text up to the trouble.
    pub(super) before: String,
    pub(super) problem: String,
}

impl Encoding {
    /// From a label of the WHATWG's Encoding Standard.
    #[cfg(feature = "master")]
    pub(crate) fn named(label: &str) -> Result<Self, super::Problem> {
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
        known.map(|encoding| Self(Some(encoding))).ok_or_else(|| {
            let remedy = "name one as browsers do, such as \"windows-1250\" or \"shift_jis\"";
            super::Problem::new(format!("`{label:.80}` is no encoding"), remedy)
        })
    }

    /// The text, with any line ends.
    pub(super) fn decode(self, bytes: &[u8]) -> Result<String, Undecodable> {
        let (text, failed_as) = self.decode_lossily(bytes);
        let refuse = |at, problem| {
            let before = text.split(at).next().unwrap_or_default().to_owned();
            Err(Undecodable { before, problem })
        };
        if text.contains('\0') {
            return refuse('\0', "this is not a text file, or it is UTF-16".to_owned());
        }
        if let Some(name) = failed_as {
            return refuse(char::REPLACEMENT_CHARACTER, format!("this line is not {name}"));
        }
        let text = text.trim_start_matches('\u{FEFF}');
        Ok(if text.contains('\n') { text.to_owned() } else { text.replace('\r', "\n") })
    }

    /// With the encoding's name if some bytes had to be replaced.
    fn decode_lossily(self, bytes: &[u8]) -> (std::borrow::Cow<'_, str>, Option<&'static str>) {
        #[cfg(feature = "encodings")]
        {
            let (text, used, has_errors) = self.0.unwrap_or(encoding_rs::UTF_8).decode(bytes);
            (text, has_errors.then(|| used.name()))
        }
        #[cfg(not(feature = "encodings"))]
        (String::from_utf8_lossy(bytes), str::from_utf8(bytes).is_err().then_some("UTF-8"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "site = \"Québec – 5 €\"\n";

    fn decode(bytes: impl AsRef<[u8]>) -> Result<String, String> {
        Encoding::default().decode(bytes.as_ref()).map_err(|bad| bad.before)
    }

    #[test]
    fn a_mark_and_the_kind_of_line_end_do_not_count() {
        for saved in [TEXT.to_owned(), format!("\u{FEFF}{TEXT}"), TEXT.replace('\n', "\r")] {
            assert_eq!(decode(saved).as_deref(), Ok(TEXT));
        }
    }

    #[cfg(feature = "encodings")]
    #[test]
    fn a_mark_names_the_encoding() {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let saved: Vec<_> =
                format!("\u{FEFF}{TEXT}").encode_utf16().flat_map(to_bytes).collect();
            assert_eq!(decode(saved).as_deref(), Ok(TEXT));
        }
    }

    #[test]
    fn other_bytes_are_refused_where_they_start() {
        for (bytes, before) in [
            (&b"a\nPlze\xf2"[..], "a\nPlze"),
            (b"caf\xc3\xa9\ncaf\xe9", "café\ncaf"),
            (b"a\0\n\0", "a"),
            (b"PK\x03\x04\0\0", "PK\x03\x04"),
        ] {
            assert_eq!(decode(bytes), Err(before.to_owned()));
        }
    }
}
