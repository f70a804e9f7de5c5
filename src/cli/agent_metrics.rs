//! `marathontp agent --metrics`

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use hyper::StatusCode;

use super::failure::{Failure, Outcome};
use crate::http::{self, Access, AccessFiles, Gate, PROMETHEUS, Request, Response};
use crate::input::parse_listen;
use crate::net::Listener;
use crate::process::OwnMetrics;

/// A build without the feature knows the flags only to refuse them.
const LACKS_HTTPS: bool = !cfg!(feature = "https");

#[derive(clap::Args)]
pub(super) struct MetricsFlags {
    /// Serve the agent's own counters at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", env = "MARATHONTP_METRICS")]
    #[arg(value_parser = |text: &str| parse_listen(text, None))]
    metrics: Option<SocketAddr>,
    /// Serve them over TLS, with this certificate in PEM
    #[arg(long, value_name = "FILE", env = "MARATHONTP_TLS_CERT_FILE", requires = "metrics", hide = LACKS_HTTPS)]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", env = "MARATHONTP_TLS_KEY_FILE", requires = "metrics", hide = LACKS_HTTPS)]
    tls_key_file: Option<PathBuf>,
    /// Serve them only to clients with a certificate from an authority in this file
    #[arg(long, value_name = "FILE", env = "MARATHONTP_TLS_CLIENT_CA_FILE", requires = "metrics", hide = LACKS_HTTPS)]
    tls_client_ca_file: Option<PathBuf>,
    /// Serve them only to the users in this file, as `htpasswd -B` writes it
    #[arg(long, value_name = "FILE", env = "MARATHONTP_USERS_FILE", requires = "metrics", hide = LACKS_HTTPS)]
    users_file: Option<PathBuf>,
    /// Take those users' passwords beyond loopback without TLS
    #[arg(long, env = "MARATHONTP_METRICS_ALLOW_CLEAR", value_parser = clap::builder::BoolishValueParser::new(), hide = LACKS_HTTPS)]
    metrics_allow_clear: bool,
}

pub(super) struct MetricsServer {
    metrics: OwnMetrics,
    listener: Listener,
}

impl MetricsFlags {
    pub(super) fn read_access(&self) -> Outcome<Access> {
        let files = AccessFiles {
            certificate: self.tls_cert_file.clone(),
            key: self.tls_key_file.clone(),
            client_ca: self.tls_client_ca_file.clone(),
            users: self.users_file.clone(),
            allows_clear: self.metrics_allow_clear,
        };
        files.read()
    }

    /// `None` without `--metrics`.
    pub(super) fn bind(&self, access: &Access) -> Outcome<Option<MetricsServer>> {
        let Some(address) = self.metrics else { return Ok(None) };
        if let Some(secret) = access.secrets_in_clear(address, false) {
            return Err(Failure::Usage(format!(
                "{address} would take {secret} in clear\n  \
                 help: add --tls-cert-file and --tls-key-file, or --metrics-allow-clear if the network is trusted"
            )));
        }
        let metrics = OwnMetrics::install("marathontp_agent_build_info")?;
        Ok(Some(MetricsServer { metrics, listener: Listener::bind(address)? }))
    }
}

impl MetricsServer {
    pub(super) async fn serve(self, gate: Gate) -> Infallible {
        tracing::info!("metrics at {}://{}/metrics", gate.scheme(), self.listener.address());
        let routes = Arc::new(Routes { metrics: self.metrics, gate: gate.clone() });
        http::serve(self.listener, gate, move |request| Arc::clone(&routes).route(request)).await
    }
}

struct Routes {
    metrics: OwnMetrics,
    gate: Gate,
}

impl Routes {
    async fn route(self: Arc<Self>, request: Request) -> Response {
        self.gate.refusal(&request).await.unwrap_or_else(|| match request.uri().path() {
            _ if !http::is_read(&request) => http::only("GET, HEAD"),
            "/metrics" => {
                http::respond(StatusCode::OK, PROMETHEUS, http::whole(self.metrics.render()))
            }
            _ => http::not_found(),
        })
    }
}
