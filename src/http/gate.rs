//! The [`Access`] in effect, which a reload replaces while the server runs.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::access::Access;
use super::login::Logins;
use super::message::{Request, Response};
use crate::net::TlsServer;

#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<Shared>);

#[derive(Default)]
struct Shared {
    access: Mutex<Access>,
    replaced: Notify,
    logins: Logins,
}

impl Gate {
    pub(crate) fn new(access: Access) -> Self {
        Self(Arc::new(Shared { access: Mutex::new(access), ..Shared::default() }))
    }

    pub(crate) fn replace(&self, access: Access) {
        *self.0.access.lock() = access;
        self.0.replaced.notify_waiters();
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.0.access.lock().has_tls() { "https" } else { "http" }
    }

    pub(crate) fn has_logins(&self) -> bool {
        self.0.access.lock().has_logins()
    }

    /// The response to a request that lacks the login it needs.
    pub(crate) async fn refusal(&self, request: &Request) -> Option<Response> {
        let users = self.0.access.lock().users.clone()?;
        self.0.logins.refusal(&users, request).await
    }

    pub(super) fn tls(&self) -> Option<TlsServer> {
        self.0.access.lock().tls.clone()
    }

    pub(super) async fn tls_changed_from(&self, tls: &Option<TlsServer>) {
        loop {
            let replaced = self.0.replaced.notified();
            if self.0.access.lock().tls != *tls {
                return;
            }
            replaced.await;
        }
    }
}
