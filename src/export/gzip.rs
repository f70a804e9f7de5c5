//! Compresses a response, a chunk at a time.

use std::cell::Cell;
use std::io;

use flate2::{Compress, Compression, FlushCompress};

const WINDOW_BITS: u8 = 15;
const OUTPUT_STEP: usize = 15 << 10;

thread_local! {
    /// The page faults of a new compressor would nearly double the cost of one device's scrape.
    static SPARE: Cell<Option<Compress>> = const { Cell::new(None) };
}

pub(super) struct Gzip(Compress);

impl Gzip {
    pub(super) fn begin() -> Self {
        Self(SPARE.take().unwrap_or_else(|| Compress::new_gzip(Compression::fast(), WINDOW_BITS)))
    }

    /// A full flush empties the compressor's buffer. Sliding it along would cost more than compressing.
    pub(super) fn add(&mut self, text: &[u8]) -> io::Result<Vec<u8>> {
        self.compress(text, FlushCompress::Full)
    }

    pub(super) fn finish(mut self, text: &[u8]) -> io::Result<Vec<u8>> {
        let out = self.compress(text, FlushCompress::Finish)?;
        self.0.reset();
        SPARE.set(Some(self.0));
        Ok(out)
    }

    fn compress(&mut self, text: &[u8], flush: FlushCompress) -> io::Result<Vec<u8>> {
        let (mut out, mut rest) = (Vec::new(), text);
        // The flush is complete when it leaves room in `out`.
        while out.len() == out.capacity() {
            out.reserve(OUTPUT_STEP);
            let before = self.0.total_in();
            self.0.compress_vec(rest, &mut out, flush)?;
            rest =
                &rest[usize::try_from(self.0.total_in() - before).map_err(io::Error::other)?..];
        }
        Ok(out)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn chunks_of_any_size_and_content_make_one_stream_with_nothing_of_an_earlier_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3 {
            let mut noise = |length| (0..length).map(|_| random.u8(..)).collect::<Vec<_>>();
            let chunks =
                [vec![], b"up 1\n".repeat(40_000), vec![], vec![], noise(200_000), noise(9)];
            let mut gzip = Gzip::begin();
            let mut stream: Vec<_> =
                chunks.iter().flat_map(|text| gzip.add(text).unwrap()).collect();
            stream.extend(gzip.finish(&[]).unwrap());

            let mut text = Vec::new();
            flate2::read::GzDecoder::new(&stream[..]).read_to_end(&mut text).unwrap();
            assert!(text == chunks.concat());
        }
    }
}
