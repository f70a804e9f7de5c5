//! Response bodies that are made a chunk at a time, as the reader takes them.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use flate2::{Compress, Compression, FlushCompress};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderValue, VARY};

use crate::http::{self, Request, Response};

/// About how much a producer appends at once: a little less than the compressor's buffer.
pub(super) const CHUNK: usize = 60 << 10;
const WINDOW_BITS: u8 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    More,
    Done,
}

/// The response whose body `produce` appends, compressed if the request allows it.
pub(super) fn respond(
    request: &Request,
    content_type: &'static str,
    produce: impl FnMut(&mut Vec<u8>) -> io::Result<Progress> + Send + Unpin + 'static,
) -> Response {
    let accepted =
        request.headers().get_all(ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
    let is_compressed = accepted.flat_map(|value| value.split(',')).any(is_gzip);
    let gzip = is_compressed.then(|| Compress::new_gzip(Compression::fast(), WINDOW_BITS));
    let chunks =
        Chunks { produce, gzip, text: Vec::new(), progress: Progress::More, must_yield: false };
    let mut response = http::respond(StatusCode::OK, content_type, chunks.boxed_unsync());
    response.headers_mut().insert(VARY, ACCEPT_ENCODING.into());
    if is_compressed {
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    response
}

fn is_gzip(offer: &str) -> bool {
    let mut parts = offer.split(';').map(str::trim);
    let is_refusal =
        |part: &str| part.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
    parts.next().is_some_and(|coding| coding.eq_ignore_ascii_case("gzip")) && !parts.any(is_refusal)
}

struct Chunks<F> {
    produce: F,
    gzip: Option<Compress>,
    text: Vec<u8>,
    progress: Progress,
    must_yield: bool,
}

impl<F: FnMut(&mut Vec<u8>) -> io::Result<Progress>> Chunks<F> {
    fn next_chunk(&mut self) -> io::Result<Bytes> {
        self.text.clear();
        self.progress = (self.produce)(&mut self.text)?;
        match &mut self.gzip {
            Some(gzip) => Ok(compress(gzip, &self.text, self.progress)?.into()),
            None => Ok(Bytes::copy_from_slice(&self.text)),
        }
    }
}

/// A full flush empties the compressor's buffer. Sliding it along would cost more than compressing.
fn compress(gzip: &mut Compress, text: &[u8], progress: Progress) -> io::Result<Vec<u8>> {
    let flush = match progress {
        Progress::More => FlushCompress::Full,
        Progress::Done => FlushCompress::Finish,
    };
    let (mut out, mut rest) = (Vec::new(), text);
    // The flush is complete when it leaves room in `out`.
    while out.len() == out.capacity() {
        out.reserve(CHUNK / 4);
        let before = gzip.total_in();
        gzip.compress_vec(rest, &mut out, flush)?;
        rest = &rest[usize::try_from(gzip.total_in() - before).map_err(io::Error::other)?..];
    }
    Ok(out)
}

impl<F: FnMut(&mut Vec<u8>) -> io::Result<Progress> + Unpin> hyper::body::Body for Chunks<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.progress == Progress::Done {
            return Poll::Ready(None);
        }
        // Other connections get their turn between chunks, however fast this reader is.
        self.must_yield = !self.must_yield;
        if !self.must_yield {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Some(self.next_chunk().map(Frame::data)))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn chunks_of_any_size_and_content_make_one_gzip_stream() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = |length| (0..length).map(|_| random.u8(..)).collect::<Vec<_>>();
        let chunks = [vec![], b"up 1\n".repeat(40_000), vec![], vec![], noise(CHUNK * 3), noise(9)];
        let mut gzip = Compress::new_gzip(Compression::fast(), WINDOW_BITS);
        let turns = chunks.iter().map(|chunk| (&chunk[..], Progress::More));
        let stream: Vec<_> = turns
            .chain([(&[][..], Progress::Done)])
            .flat_map(|(text, progress)| compress(&mut gzip, text, progress).unwrap())
            .collect();

        let mut text = Vec::new();
        flate2::read::GzDecoder::new(&stream[..]).read_to_end(&mut text).unwrap();
        assert!(text == chunks.concat());
    }

    #[test]
    fn gzip_is_used_only_where_it_is_accepted() {
        assert_eq!(
            [" GZIP", "gzip; q=0.5", "gzip;q=0", "br", "gzipped"].map(is_gzip),
            [true, true, false, false, false]
        );
    }
}
