//! Response bodies that are made a chunk at a time, as the reader takes them.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderValue, VARY};

use super::gzip::Gzip;
use crate::http::{self, Request, Response};

/// About how much a producer appends at once: a little less than the compressor's buffer.
pub(super) const CHUNK: usize = 60 << 10;
/// Less fits TCP's first window as it is, and the compressor would cost more than all else.
const LEAST_COMPRESSED: usize = 14_000;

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
    let gzip = is_compressed.then(Gzip::begin);
    let chunks =
        Chunks { produce, gzip, text: Vec::new(), progress: Progress::More, must_yield: false };
    let mut response = http::respond(StatusCode::OK, content_type, chunks.boxed_unsync());
    response.headers_mut().insert(VARY, ACCEPT_ENCODING.into());
    if is_compressed {
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    response
}

/// As [`respond`], for a body that is at hand.
pub(super) fn whole(
    request: &Request,
    content_type: &'static str,
    mut content: Vec<u8>,
) -> Response {
    if content.len() < LEAST_COMPRESSED {
        return http::respond(StatusCode::OK, content_type, http::whole(content));
    }
    respond(request, content_type, move |out| {
        std::mem::swap(out, &mut content);
        Ok(Progress::Done)
    })
}

fn is_gzip(offer: &str) -> bool {
    let mut parts = offer.split(';').map(str::trim);
    let is_refusal =
        |part: &str| part.strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
    parts.next().is_some_and(|coding| coding.eq_ignore_ascii_case("gzip")) && !parts.any(is_refusal)
}

struct Chunks<F> {
    produce: F,
    gzip: Option<Gzip>,
    text: Vec<u8>,
    progress: Progress,
    must_yield: bool,
}

impl<F: FnMut(&mut Vec<u8>) -> io::Result<Progress>> Chunks<F> {
    fn next_chunk(&mut self) -> io::Result<Bytes> {
        self.text.clear();
        self.progress = (self.produce)(&mut self.text)?;
        if let Some(gzip) = self.gzip.take_if(|_| self.progress == Progress::Done) {
            return Ok(gzip.finish(&self.text)?.into());
        }
        match &mut self.gzip {
            Some(gzip) => Ok(gzip.add(&self.text)?.into()),
            None => Ok(Bytes::copy_from_slice(&self.text)),
        }
    }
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
    use super::*;

    #[test]
    fn gzip_is_used_only_where_it_is_accepted() {
        assert_eq!(
            [" GZIP", "gzip; q=0.5", "gzip;q=0", "br", "gzipped"].map(is_gzip),
            [true, true, false, false, false]
        );
    }
}
