//! Asks a service for its target groups, as Prometheus's http_sd does.

use std::future::pending;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::time::Duration;

use hyper::header::{ACCEPT, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};

use crate::http::client::{Client, Limits, Options, Reply};
use crate::http::{JSON, Url};
use crate::input::{Document, FileError, Problem, Secret};
use crate::master::config::error::GROUPS_SIZE_LIMIT;

const REFRESH_INTERVAL: HeaderName =
    HeaderName::from_static("x-prometheus-refresh-interval-seconds");
/// An answer may take as long as `every`, within these.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(super) struct Service {
    pub(super) url: Url,
    pub(super) token_file: Option<PathBuf>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) every: Duration,
}

impl Service {
    /// What stands for a file's path in messages.
    pub(super) fn place(&self) -> PathBuf {
        self.url.to_string().into()
    }

    /// Reads the token and the certificates anew, since they may have been replaced.
    pub(super) fn client(&self) -> Result<Client, FileError> {
        let token = self.token_file.as_deref().map(Secret::read_token).transpose()?;
        let ca_file = self.ca_file.clone();
        Client::new(self.url.clone(), Options { token, ca_file, ..Options::default() })
    }

    pub(super) async fn ask(&self) -> Result<Document, FileError> {
        let (place, service) = (self.place(), self.clone());
        let client = in_background(move || service.client()).await?;
        let mut headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(JSON))]);
        let seconds = HeaderValue::try_from(self.every.as_secs_f64().to_string());
        headers.extend(seconds.map(|seconds| (REFRESH_INTERVAL, seconds)));
        let limits = Limits {
            time: self.every.clamp(SHORTEST_TIMEOUT, LONGEST_TIMEOUT),
            bytes: usize::try_from(GROUPS_SIZE_LIMIT.mebibytes << 20).unwrap_or(usize::MAX),
        };
        let reply =
            client.get(headers, limits).await.map_err(|error| FileError::new(&place, error))?;
        check(&reply).map_err(|problem| FileError::from_problem(&place, problem))?;
        in_background(move || Document::from_bytes(&place, reply.body())).await
    }
}

fn check(reply: &Reply) -> Result<(), Problem> {
    let cause = format!("it answered {}", reply.status());
    let content_type = reply.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.unwrap_or_default().split(';').next().unwrap_or_default().trim();
    Err(match reply.status() {
        StatusCode::OK if media_type.eq_ignore_ascii_case(JSON) => return Ok(()),
        StatusCode::OK => {
            Problem::without_remedy(format!("its Content-Type is `{media_type:.80}`, not {JSON}"))
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            Problem::new(cause, "check `token-file`")
        }
        status if status.is_redirection() => Problem::new(cause, "give the final address as `url`"),
        _ => Problem::without_remedy(cause),
    })
}

/// Keeps reading and parsing off the thread that serves.
pub(in crate::master) async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down.
        Err(Err(_)) => pending().await,
    }
}
