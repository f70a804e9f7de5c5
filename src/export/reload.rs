//! `/-/reload`: as SIGHUP, but the caller learns the outcome.

use hyper::StatusCode;
use tokio::sync::{mpsc, oneshot};

use crate::http::{self, Response};

pub(super) const PATH: &str = "/-/reload";

/// Each asks for a reload, and is told why it was refused, if it was.
pub(super) type Reloads = mpsc::Sender<oneshot::Sender<Result<(), String>>>;

pub(super) async fn respond(reloads: Option<&Reloads>) -> Response {
    let outcome = async {
        let (tell, outcome) = oneshot::channel();
        reloads?.send(tell).await.ok()?;
        outcome.await.ok()
    };
    match outcome.await {
        Some(Ok(())) => http::message(StatusCode::OK, "reloaded"),
        Some(Err(cause)) => {
            http::message(StatusCode::INTERNAL_SERVER_ERROR, &format!("not reloaded: {cause}"))
        }
        None => http::message(StatusCode::SERVICE_UNAVAILABLE, "this master does not reload"),
    }
}
