/// Prometheus text.
pub struct Scrape(pub String);

impl Scrape {
    /// The values of the series that start with `marathontp_` and then `start`. A `start` without
    /// labels is a whole name.
    pub fn values(&self, start: &str) -> Vec<f64> {
        let value = |line: &str| {
            let rest = line.strip_prefix("marathontp_")?.strip_prefix(start)?;
            let is_whole = start.contains('{') || rest.starts_with(['{', ' ']);
            rest.rsplit(' ').next().filter(|_| is_whole)?.parse().ok()
        };
        self.0.lines().filter_map(value).collect()
    }

    /// The devices that have been polled, or may dial in.
    pub fn devices(&self) -> Vec<&str> {
        let labels = self.0.lines().filter_map(|line| line.strip_prefix("marathontp_up{device=\""));
        let mut names: Vec<_> = labels.filter_map(|labels| labels.split('"').next()).collect();
        names.sort_unstable();
        names
    }

    /// `None` if there is no such series.
    pub fn sum(&self, start: &str) -> Option<f64> {
        self.values(start).into_iter().reduce(|sum, value| sum + value)
    }
}
