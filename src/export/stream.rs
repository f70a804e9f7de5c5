//! Response bodies that are made and compressed a chunk at a time, as the reader takes them.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use flate2::{Compress, Compression, FlushCompress};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderValue, VARY};
use parking_lot::Mutex;

use crate::http::{self, Request, Response};

/// About how much a producer appends at once: a little less than the compressor's buffer.
pub(super) const CHUNK: usize = 60 << 10;
/// The smallest body worth compressing. A smaller one fits TCP's initial congestion window, and
/// compressing it would cost more than the rest of the request.
const LEAST_COMPRESSED: usize = 14_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    More,
    Done,
}

/// Streams a response, calling `produce` for each chunk. Uses gzip if the request accepts it.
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

/// As [`respond`], for a body that is already in memory. Small bodies are not compressed.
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

const WINDOW_BITS: u8 = 15;
const OUTPUT_STEP: usize = 15 << 10;

thread_local! {
    /// The last response's compressor, kept for reuse. The page faults from allocating a new one
    /// would nearly double the cost of one device's scrape.
    static SPARE: Cell<Option<Compress>> = const { Cell::new(None) };
}

/// Compresses one response, a chunk at a time.
struct Gzip(Compress);

impl Gzip {
    fn begin() -> Self {
        Self(SPARE.take().unwrap_or_else(|| Compress::new_gzip(Compression::fast(), WINDOW_BITS)))
    }

    /// A full flush empties the compressor's window after each chunk. Otherwise it would slide the
    /// window along, which costs more than the compressing.
    fn add(&mut self, text: &[u8]) -> io::Result<Vec<u8>> {
        self.compress(text, FlushCompress::Full)
    }

    fn finish(mut self, text: &[u8]) -> io::Result<Vec<u8>> {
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

const MAX_SNAPSHOTS: usize = 8;
/// At `MAX_SNAPSHOTS`, a new reader shares a snapshot younger than this, so a burst evicts nobody.
const SHARED_FOR: Duration = Duration::from_secs(1);

/// Caps the memory that slow readers can hold on to.
///
/// A streaming response keeps its snapshot of the readings alive. At most `MAX_SNAPSHOTS` exist at
/// once. A new response never waits: the oldest snapshot is dropped, which aborts its responses.
pub(super) struct Snapshots<T> {
    /// Oldest first.
    held: Mutex<VecDeque<Weak<Snapshot<T>>>>,
}

pub(super) struct Snapshot<T> {
    taken: Instant,
    content: Mutex<Option<T>>,
}

impl<T> Snapshots<T> {
    pub(super) fn new() -> Self {
        Self { held: Mutex::default() }
    }

    pub(super) fn take(&self, now: Instant, capture: impl FnOnce() -> T) -> Arc<Snapshot<T>> {
        let mut held = self.held.lock();
        held.retain(|snapshot| snapshot.strong_count() > 0);
        if held.len() >= MAX_SNAPSHOTS {
            if let Some(newest) = held
                .back()
                .and_then(Weak::upgrade)
                .filter(|snapshot| now < snapshot.taken + SHARED_FOR)
            {
                return newest;
            }
            if let Some(oldest) = held.pop_front().and_then(|snapshot| snapshot.upgrade()) {
                oldest.content.lock().take();
            }
        }
        let snapshot = Arc::new(Snapshot { taken: now, content: Mutex::new(Some(capture())) });
        held.push_back(Arc::downgrade(&snapshot));
        snapshot
    }
}

impl<T> Snapshot<T> {
    pub(super) fn read<R>(&self, read: impl FnOnce(&T) -> R) -> io::Result<R> {
        self.content
            .lock()
            .as_ref()
            .map(read)
            .ok_or_else(|| io::Error::other("the reader was too slow"))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn gzip_is_used_only_where_it_is_accepted() {
        assert_eq!(
            [" GZIP", "gzip; q=0.5", "gzip;q=0", "br", "gzipped"].map(is_gzip),
            [true, true, false, false, false]
        );
    }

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

    #[test]
    fn a_burst_shares_the_newest_and_later_readers_cut_off_the_oldest() {
        let (snapshots, now) = (Snapshots::new(), Instant::now());
        let mut taken: Vec<_> =
            (0..=MAX_SNAPSHOTS).map(|number| snapshots.take(now, || number)).collect();
        taken.push(snapshots.take(now + SHARED_FOR, || 99));
        let read = [0, 1, MAX_SNAPSHOTS, MAX_SNAPSHOTS + 1]
            .map(|at| taken[at].read(|&number| number).ok());
        assert_eq!(read, [None, Some(1), Some(MAX_SNAPSHOTS - 1), Some(99)]);
    }
}
