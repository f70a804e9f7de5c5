//! Collects the process's own metrics, and renders them for Prometheus.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

/// For round trips and lags alike, in seconds.
const BUCKETS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0];
const UPKEEP_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct OwnMetrics(PrometheusHandle);

impl OwnMetrics {
    /// Records the metrics that are registered from now on. `build_info` names the version's gauge.
    pub(crate) fn install(build_info: &'static str) -> io::Result<Self> {
        let builder = PrometheusBuilder::new().set_buckets(&BUCKETS);
        let handle =
            builder.and_then(PrometheusBuilder::install_recorder).map_err(io::Error::other)?;
        metrics::describe_gauge!(build_info, "Always 1, with the program's version as a label");
        metrics::gauge!(build_info, "version" => env!("CARGO_PKG_VERSION")).set(1);
        Ok(Self(handle))
    }

    pub(crate) fn render(&self) -> String {
        self.0.render()
    }

    /// Without a scraper, histogram samples would pile up.
    pub(crate) async fn keep_up(&self) -> Infallible {
        loop {
            tokio::time::sleep(UPKEEP_EVERY).await;
            self.0.run_upkeep();
        }
    }
}
