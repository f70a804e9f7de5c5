//! `marathontp write --via`

use std::error::Error;
use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::summary::{not_written, note_unconfirmed};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{counted, print_all};
use crate::export::write::{self, Assignment, WriteRequest, WriteResponse, WriteResult};
use crate::input::Secret;
use crate::net::Address;
use crate::text::Printable;

const MAX_RESPONSE: usize = 1 << 20;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(120);

type HttpError = Box<dyn Error + Send + Sync>;

#[derive(clap::Args)]
pub(super) struct Via {
    /// Write through the master at this URL, to any device of its fleet
    #[arg(long, value_name = "URL", value_parser = parse_url, requires = "token_file")]
    #[arg(conflicts_with_all = ["list", "protocol", "framing", "timeout", "retries", "xtea_key_file", "accept_any_source", "source_port"])]
    via: Option<Url>,
    /// For --via: a file with the token of the fleet's write-token-file
    #[arg(long, alias = "write-token-file", value_name = "FILE", env = "MARATHONTP_TOKEN_FILE")]
    token_file: Option<PathBuf>,
}

#[derive(Clone)]
struct Url {
    address: Address,
    /// What a proxy puts before the master's routes.
    prefix: String,
}

fn parse_url(text: &str) -> Result<Url, String> {
    const WANTED: &str = "give an http URL, as in http://127.0.0.1:9384";
    let uri =
        text.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("http")).ok_or(WANTED)?;
    let address = Address::parse(uri.authority().ok_or(WANTED)?.as_str(), Some(80))
        .map_err(|error| error.to_string())?;
    Ok(Url { address, prefix: uri.path().trim_end_matches('/').to_owned() })
}

impl Via {
    /// `None` without `--via`.
    pub(super) async fn write(&self, device: &str, values: &[(String, String)]) -> Option<Outcome> {
        Some(self.write_at(self.via.as_ref()?, device, values).await)
    }

    async fn write_at(&self, url: &Url, device: &str, values: &[(String, String)]) -> Outcome {
        let token = Secret::read_word(&self.token_file.clone().unwrap_or_default())?;
        let values =
            values.iter().cloned().map(|(entry, value)| Assignment { entry, value }).collect();
        let request = WriteRequest { device: device.to_owned(), values };
        let no_verdict =
            |cause: &dyn Display| format!("no verdict from the master at {}: {cause}", url.address);
        let stream =
            in_time(connect(url)).await.map_err(|error| Failure::Failed(no_verdict(&error)))?;
        // From here on, the master may act on the request whatever comes back.
        let uncertain = |cause: String| {
            note_unconfirmed(Printable(request.values.first().map_or("", |first| &first.entry)));
            Failure::Failed(cause)
        };
        let (status, body) = in_time(post(stream, url, &token, &request))
            .await
            .map_err(|error| uncertain(no_verdict(&error)))?;

        let complaint =
            format!("{:.300}", Printable(String::from_utf8_lossy(&body).trim()).to_string());
        let said = format!("the master says {status}: {complaint}");
        let WriteResponse { results } = match status {
            StatusCode::OK => {
                serde_json::from_slice(&body).map_err(|error| uncertain(no_verdict(&error)))?
            }
            StatusCode::BAD_REQUEST => return Err(Failure::Usage(complaint)),
            StatusCode::NOT_FOUND => {
                return Err(Failure::Failed(
                    "the master takes no writes\n  help: name a write-token-file in its fleet file"
                        .to_owned(),
                ));
            }
            _ if status.is_client_error() => return Err(Failure::Failed(said)),
            // As from a proxy that has passed the request on, and given up waiting.
            _ => return Err(uncertain(said)),
        };
        let line = |(result, sent): (&WriteResult, &Assignment)| {
            Printable(&format!("{} = {}: {}", result.entry, sent.value, result.message)).to_string()
        };
        let shown = print_all(results.iter().zip(&request.values).map(line));
        shortfall(request.values.len(), &results).map_or(shown, Err)
    }
}

/// What became of those of `sent` values that are not known to have arrived.
fn shortfall(sent: usize, results: &[WriteResult]) -> Option<Failure> {
    let (mut turned_down, mut unconfirmed) = (0, sent.saturating_sub(results.len()));
    for result in results {
        match result.outcome {
            write::Outcome::Done | write::Outcome::Delivered => {}
            write::Outcome::Refused | write::Outcome::NotSent => turned_down += 1,
            write::Outcome::Unconfirmed => unconfirmed += 1,
        }
    }
    let doubt = counted(
        unconfirmed,
        "value is not confirmed, though the device may have applied it",
        "values are not confirmed, though the device may have applied some",
    );
    match (unconfirmed, turned_down) {
        (0, 0) => None,
        (0, _) => Some(not_written(turned_down)),
        (_, 0) => Some(Failure::Failed(doubt)),
        _ => Some(Failure::Failed(format!("{doubt}; {}", not_written(turned_down).into_cause()))),
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T, HttpError>>) -> Result<T, HttpError> {
    tokio::time::timeout(RESPONSE_TIMEOUT, step).await?
}

async fn connect(url: &Url) -> Result<TcpStream, HttpError> {
    Ok(TcpStream::connect(&*url.address.resolve().await?).await?)
}

async fn post(
    stream: TcpStream,
    url: &Url,
    token: &Secret,
    request: &WriteRequest,
) -> Result<(StatusCode, Bytes), HttpError> {
    let request = Request::post(format!("{}{}", url.prefix, write::PATH))
        .header(HOST, url.address.to_string())
        .header(AUTHORIZATION, [b"Bearer ", token.reveal()].concat())
        .header(CONTENT_TYPE, "application/json")
        .body(Full::<Bytes>::from(serde_json::to_vec(request)?))?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let response = sender.send_request(request).await?;
    Ok((
        response.status(),
        Limited::new(response.into_body(), MAX_RESPONSE).collect().await?.to_bytes(),
    ))
}
