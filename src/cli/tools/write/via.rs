//! `marathontp write --via`

use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use hyper::StatusCode;
use hyper::header::LOCATION;

use crate::cli::outcome::{Failure, Outcome};
use crate::cli::output::{counted, not_written, note_unconfirmed, print_all};
use crate::export::write::{self, Assignment, WriteRequest, WriteResponse, WriteResult};
use crate::http::client::{Client, ClientError, Limits, Options, Reply};
use crate::http::{IdentityFiles, Url};
use crate::input::Secret;
use crate::text::Printable;

const LIMITS: Limits = Limits { time: Duration::from_secs(120), bytes: 1 << 20 };

#[derive(clap::Args)]
pub(super) struct Via {
    /// Write through the master at this URL, to any device of its fleet
    #[arg(long, value_name = "URL", requires = "token_file")]
    #[arg(conflicts_with_all = ["list", "protocol", "framing", "timeout", "retries", "key_file", "device", "xtea_key_file", "accept_any_source", "source_port"])]
    pub(super) via: Option<Url>,
    /// For --via: a file with the master's write token (`write-token-file` in its fleet file)
    #[arg(long, value_name = "FILE", env = "MARATHONTP_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// For --via https: trust the certificates in this PEM file [default: the system's]
    #[arg(long, value_name = "FILE", env = "MARATHONTP_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// For --via https: a certificate in PEM, for a master that asks for one
    #[arg(long, value_name = "FILE", env = "MARATHONTP_CLIENT_CERT_FILE")]
    client_cert_file: Option<PathBuf>,
    /// That certificate's key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", env = "MARATHONTP_CLIENT_KEY_FILE")]
    #[arg(requires = "client_cert_file")]
    client_key_file: Option<PathBuf>,
    /// For --via http: send the token beyond loopback, where anyone on the way can read it
    #[arg(long, env = "MARATHONTP_VIA_ALLOW_CLEAR", value_parser = clap::builder::BoolishValueParser::new())]
    allow_clear: bool,
}

/// Why the master returned no per-value results.
enum NoResults {
    NotWritten(Failure),
    /// The master may have acted on the request.
    Uncertain(String),
}

impl Via {
    pub(super) async fn write(
        &self,
        url: &Url,
        device: &str,
        values: &[(String, String)],
    ) -> Outcome {
        let assignment = |(entry, value)| Assignment { entry, value, fingerprint: None };
        let values = values.iter().cloned().map(assignment).collect();
        let request = WriteRequest { device: device.to_owned(), values };
        let json = serde_json::to_vec(&request).map_err(io::Error::from)?;
        let results = match results_of(url, self.client(url)?.post_json(json, LIMITS).await) {
            Ok(results) => results,
            Err(NoResults::NotWritten(failure)) => return Err(failure),
            Err(NoResults::Uncertain(cause)) => {
                let first = request.values.first().map_or("", |first| &first.entry);
                note_unconfirmed(Printable(first));
                return Err(Failure::Failed(cause));
            }
        };
        let line = |(result, sent): (&WriteResult, &Assignment)| {
            Printable(&format!("{} = {}: {}", result.entry, sent.value, result.message)).to_string()
        };
        let shown = print_all(results.iter().zip(&request.values).map(line));
        shortfall(request.values.len(), &results).map_or(shown, Err)
    }

    fn client(&self, url: &Url) -> Outcome<Client> {
        if !url.keeps_secrets() && !self.allow_clear {
            return Err(Failure::Usage(format!(
                "the token would go to {url} in clear\n  \
                 help: use https://, or add --allow-clear if the network is trusted"
            )));
        }
        let token = Secret::read_word(&self.token_file.clone().unwrap_or_default())?;
        let identity = self.client_cert_file.clone().map(|certificate| IdentityFiles {
            key: self.client_key_file.clone().unwrap_or_else(|| certificate.clone()),
            certificate,
        });
        let options = Options { token: Some(token), ca_file: self.ca_file.clone(), identity };
        Ok(Client::new(url.join(write::PATH), options)?)
    }
}

fn results_of(url: &Url, reply: Result<Reply, ClientError>) -> Result<Vec<WriteResult>, NoResults> {
    let failed = |cause| NoResults::NotWritten(Failure::Failed(cause));
    let no_verdict =
        |cause: &dyn Display| format!("no verdict from the master at {}: {cause}", url.address());
    let reply = reply.map_err(|error| match error {
        ClientError::CertificateRefused => failed(format!(
            "{}\n  help: give one with --client-cert-file and --client-key-file",
            no_verdict(&error)
        )),
        _ if error.may_have_arrived() => NoResults::Uncertain(no_verdict(&error)),
        _ => failed(no_verdict(&error)),
    })?;

    let (status, complaint) = (reply.status(), excerpt(reply.body()));
    let said = format!("the master says {status}: {complaint}");
    match (status, reply.headers().get(LOCATION)) {
        (StatusCode::OK, _) => serde_json::from_slice(reply.body())
            .map(|WriteResponse { results }| results)
            .map_err(|error| NoResults::Uncertain(no_verdict(&error))),
        (StatusCode::BAD_REQUEST, _) => Err(NoResults::NotWritten(Failure::Usage(complaint))),
        (StatusCode::NOT_FOUND, _) => Err(failed(format!(
            "the master takes no writes at {url}\n  \
             help: name a write-token-file in its fleet file, and check the URL's path"
        ))),
        (StatusCode::MOVED_PERMANENTLY | StatusCode::PERMANENT_REDIRECT, Some(location)) => {
            Err(failed(format!("{url} has moved to {}", excerpt(location.as_bytes()))))
        }
        _ if status.is_client_error() => Err(failed(said)),
        // The write may have happened: a proxy may have forwarded the request and then timed out.
        _ => Err(NoResults::Uncertain(said)),
    }
}

fn excerpt(text: &[u8]) -> String {
    format!("{:.300}", Printable(String::from_utf8_lossy(text).trim()).to_string())
}

/// The command's failure, or `None` if all `sent` values are confirmed as written.
fn shortfall(sent: usize, results: &[WriteResult]) -> Option<Failure> {
    let (mut turned_down, mut unconfirmed) = (0, sent.saturating_sub(results.len()));
    for result in results {
        match result.outcome {
            write::Outcome::Done => {}
            write::Outcome::Refused | write::Outcome::NotSent => turned_down += 1,
            write::Outcome::Delivered | write::Outcome::Unconfirmed => unconfirmed += 1,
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
