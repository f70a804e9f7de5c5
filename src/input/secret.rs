//! Key files. No error here repeats what a file holds.

use std::path::Path;

use super::FileError;
use super::document::read_at_most;
use crate::wire::XteaKey;

const MAX_SECRET: u64 = 1024;

/// The file's bytes, without the byte-order mark and the final line end that an editor adds.
pub(crate) fn read_secret(path: &Path) -> Result<Vec<u8>, FileError> {
    let bytes = read_at_most(path, MAX_SECRET)?.ok_or_else(|| {
        FileError::new(path, format!("the key is longer than {MAX_SECRET} bytes"))
    })?;
    if bytes.starts_with(b"\xFF\xFE") || bytes.starts_with(b"\xFE\xFF") {
        return Err(FileError::new(path, "the key file is UTF-16").remedy("save it as UTF-8"));
    }
    let key = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
    let key = key.strip_suffix(b"\r\n").or_else(|| key.strip_suffix(b"\n")).unwrap_or(key);
    if key.is_empty() {
        return Err(
            FileError::new(path, "the key is empty").remedy("put the key in it, on one line")
        );
    }
    Ok(key.to_vec())
}

pub(crate) fn read_xtea_key(path: &Path) -> Result<XteaKey, FileError> {
    XteaKey::new(&read_secret(path)?)
        .map_err(|error| FileError::new(path, error).remedy("an XTEA key has 1 to 16 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_from(content: &str) -> Result<XteaKey, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        read_xtea_key(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn what_an_editor_adds_is_not_part_of_the_key() {
        for content in ["sixteen-byte-key", "sixteen-byte-key\n", "\u{FEFF}sixteen-byte-key\r\n"] {
            assert_eq!(key_from(content), Ok(XteaKey::new(b"sixteen-byte-key").unwrap()));
        }
    }

    #[test]
    fn a_bad_key_is_refused_without_being_shown() {
        assert!(key_from("\n").unwrap_err().contains("the key is empty"));
        let error = key_from("seventeen-byte-ke").unwrap_err();
        assert!(error.contains("longer than 16 bytes") && !error.contains("seventeen"), "{error}");
    }
}
