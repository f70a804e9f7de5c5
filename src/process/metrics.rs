//! A process's own metrics: registering each with its help text, and rendering them for Prometheus.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use parking_lot::Mutex;

/// Bucket bounds in seconds, shared by all histograms (round-trip times and lags).
const BUCKETS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0];

#[derive(Clone)]
pub(crate) struct OwnMetrics {
    lasting: PrometheusHandle,
    /// A recorder cannot remove a series, so removable series have their own, replaced as a whole.
    replaceable: Arc<Mutex<Option<PrometheusHandle>>>,
}

impl OwnMetrics {
    /// Installs the global recorder. `build_info` is the name of the gauge that shows the version.
    pub(crate) fn install(build_info: &'static str) -> io::Result<Self> {
        let (own, recorder) = Self::with_recorder()?;
        metrics::set_global_recorder(recorder).map_err(io::Error::other)?;
        metrics::describe_gauge!(build_info, "Always 1, with the program's version as a label");
        metrics::gauge!(build_info, "version" => env!("CARGO_PKG_VERSION")).set(1);
        Ok(own)
    }

    fn with_recorder() -> io::Result<(Self, PrometheusRecorder)> {
        let builder = PrometheusBuilder::new().set_buckets(&BUCKETS).map_err(io::Error::other)?;
        let recorder = builder.build_recorder();
        Ok((Self { lasting: recorder.handle(), replaceable: Arc::default() }, recorder))
    }

    pub(crate) fn render(&self) -> String {
        let replaceable = self.replaceable.lock().as_ref().map(PrometheusHandle::render);
        self.lasting.render() + &replaceable.unwrap_or_default()
    }

    /// Replaces the series from the previous call with the counters and gauges `register` creates.
    pub(crate) fn replace_series<T>(&self, register: impl FnOnce() -> T) -> T {
        let recorder = PrometheusBuilder::new().build_recorder();
        let registered = metrics::with_local_recorder(&recorder, register);
        *self.replaceable.lock() = Some(recorder.handle());
        registered
    }

    /// A process with histograms must run this. The recorder buffers every sample until a scrape or
    /// this task folds it into the buckets, so memory would otherwise grow without bound.
    pub(crate) async fn drain_histograms(&self) -> Infallible {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.lasting.run_upkeep();
        }
    }
}

/// Escapes backslashes in a label value. The recorder treats one as the start of an escape, so
/// different values could otherwise end up as the same series.
pub(crate) fn label_value(text: &str) -> String {
    text.replace('\\', r"\\")
}

pub(crate) fn counter(name: &'static str, help: &'static str) -> Counter {
    metrics::describe_counter!(name, help);
    metrics::counter!(name)
}

pub(crate) fn gauge(name: &'static str, help: &'static str) -> Gauge {
    metrics::describe_gauge!(name, help);
    metrics::gauge!(name)
}

pub(crate) fn histogram(name: &'static str, help: &'static str) -> Histogram {
    metrics::describe_histogram!(name, help);
    metrics::histogram!(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_histogram_has_buckets_and_not_quantiles() {
        let (own, recorder) = OwnMetrics::with_recorder().unwrap();
        let lag = metrics::with_local_recorder(&recorder, || histogram("c", "Lag"));
        [0.5, 0.75, 8.0].into_iter().for_each(|seconds| lag.record(seconds));
        let text = own.render();
        let start = "# HELP c Lag\n# TYPE c histogram\nc_bucket{le=\"0.0005\"} 0\n";
        let end = "c_bucket{le=\"0.25\"} 0\nc_bucket{le=\"0.5\"} 1\nc_bucket{le=\"1\"} 2\n\
                   c_bucket{le=\"5\"} 2\nc_bucket{le=\"+Inf\"} 3\nc_sum 9.25\nc_count 3\n\n";
        assert!(text.starts_with(start) && text.ends_with(end), "{text}");
    }

    #[test]
    fn a_replaced_series_goes_and_a_label_keeps_every_character() {
        let (own, _) = OwnMetrics::with_recorder().unwrap();
        for (text, escaped) in [(r"a\\b\", r"a\\\\b\\"), ("\\\"", r#"\\\""#), ("\\\n", r"\\\n")] {
            own.replace_series(|| metrics::gauge!("g", "x" => label_value(text)).set(1));
            assert_eq!(own.render(), format!("# TYPE g gauge\ng{{x=\"{escaped}\"}} 1\n\n"));
        }
    }
}
