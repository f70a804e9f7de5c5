//! Collects the process's own metrics, and renders them for Prometheus.
//!
//! `metrics-exporter-prometheus` would do, but its quantile sketches and the maths library behind
//! them cost an agent a tenth of its memory.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use metrics::atomics::AtomicU64;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

use super::histogram::Buckets;

#[derive(Clone, Default)]
pub(crate) struct OwnMetrics(Arc<Mutex<BTreeMap<String, Family>>>);

#[derive(Default)]
struct Family {
    help: Option<SharedString>,
    /// By their labels, whose values come escaped.
    series: BTreeMap<String, Series>,
}

#[derive(Clone)]
enum Series {
    Counter(Arc<AtomicU64>),
    /// The bits of an `f64`.
    Gauge(Arc<AtomicU64>),
    Histogram(Arc<Buckets>),
}

impl OwnMetrics {
    /// Records the metrics that are registered from now on. `build_info` names the version's gauge.
    pub(crate) fn install(build_info: &'static str) -> io::Result<Self> {
        let own = Self::default();
        metrics::set_global_recorder(own.clone())
            .map_err(|error| io::Error::other(error.to_string()))?;
        metrics::describe_gauge!(build_info, "Always 1, with the program's version as a label");
        metrics::gauge!(build_info, "version" => env!("CARGO_PKG_VERSION")).set(1);
        Ok(own)
    }

    pub(crate) fn render(&self) -> String {
        self.to_string()
    }

    pub(crate) fn remove(&self, key: &Key) {
        if let Some(family) = self.0.lock().get_mut(key.name()) {
            family.series.remove(&labels_of(key));
        }
    }

    fn describe(&self, name: &KeyName, help: SharedString) {
        self.0.lock().entry(name.as_str().to_owned()).or_default().help = Some(help);
    }

    /// The series of `key`, which is `new` unless it exists.
    fn register(&self, key: &Key, new: Series) -> Series {
        let mut families = self.0.lock();
        let family = families.entry(key.name().to_owned()).or_default();
        family.series.entry(labels_of(key)).or_insert(new).clone()
    }
}

fn labels_of(key: &Key) -> String {
    let labels = key.labels().map(|label| format!("{}=\"{}\"", label.key(), label.value()));
    labels.collect::<Vec<_>>().join(",")
}

impl Display for OwnMetrics {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (name, Family { help, series }) in &*self.0.lock() {
            let Some(first) = series.values().next() else { continue };
            if let Some(help) = help {
                writeln!(f, "# HELP {name} {help}")?;
            }
            writeln!(f, "# TYPE {name} {}", first.kind())?;
            series.iter().try_for_each(|(labels, series)| series.write(name, labels, f))?;
        }
        Ok(())
    }
}

impl Series {
    fn kind(&self) -> &'static str {
        match self {
            Self::Counter(_) => "counter",
            Self::Gauge(_) => "gauge",
            Self::Histogram(_) => "histogram",
        }
    }

    fn write(&self, name: &str, labels: &str, f: &mut Formatter<'_>) -> fmt::Result {
        let braced = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        match self {
            Self::Counter(count) => writeln!(f, "{name}{braced} {}", count.load(Relaxed)),
            Self::Gauge(bits) => {
                writeln!(f, "{name}{braced} {}", f64::from_bits(bits.load(Relaxed)))
            }
            Self::Histogram(buckets) => {
                let (comma, mut total) = (if labels.is_empty() { "" } else { "," }, 0);
                for (bound, count) in buckets.counts() {
                    total += count;
                    let bound = bound.map_or("+Inf".to_owned(), |bound| bound.to_string());
                    writeln!(f, "{name}_bucket{{{labels}{comma}le=\"{bound}\"}} {total}")?;
                }
                writeln!(f, "{name}_sum{braced} {}\n{name}_count{braced} {total}", buckets.sum())
            }
        }
    }
}

impl Recorder for OwnMetrics {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(&name, help);
    }

    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(&name, help);
    }

    fn describe_histogram(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(&name, help);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match self.register(key, Series::Counter(Arc::default())) {
            Series::Counter(count) => Counter::from_arc(count),
            _ => Counter::noop(),
        }
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        match self.register(key, Series::Gauge(Arc::default())) {
            Series::Gauge(bits) => Gauge::from_arc(bits),
            _ => Gauge::noop(),
        }
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        match self.register(key, Series::Histogram(Arc::default())) {
            Series::Histogram(buckets) => Histogram::from_arc(buckets),
            _ => Histogram::noop(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_is_rendered_and_a_series_is_registered_once() {
        let own = OwnMetrics::default();
        metrics::with_local_recorder(&own, || {
            metrics::describe_counter!("a_total", "Things");
            metrics::describe_counter!("unused_total", "Nothing");
            for count in [2, 3] {
                metrics::counter!("a_total", "x" => "1", "y" => "2").increment(count);
            }
            metrics::gauge!("b").set(-1.5);
            for seconds in [0.5, 0.75, 8.0] {
                metrics::histogram!("c").record(seconds);
            }
        });
        let text = own.render();
        let start = "# HELP a_total Things\n# TYPE a_total counter\na_total{x=\"1\",y=\"2\"} 5\n\
                     # TYPE b gauge\nb -1.5\n# TYPE c histogram\nc_bucket{le=\"0.0005\"} 0\n";
        let end = "c_bucket{le=\"0.25\"} 0\nc_bucket{le=\"0.5\"} 1\nc_bucket{le=\"1\"} 2\n\
                   c_bucket{le=\"5\"} 2\nc_bucket{le=\"+Inf\"} 3\nc_sum 9.25\nc_count 3\n";
        assert!(text.starts_with(start) && text.ends_with(end), "{text}");
    }
}
