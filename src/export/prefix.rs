//! The path of `external-url`, which one proxy takes off a request and another leaves on.

use hyper::StatusCode;
use hyper::header::{HeaderValue, LOCATION};

use crate::http::{self, Response};

/// Routes start with these too, so a proxy must take them off.
const OWN_FOLDERS: [&str; 3] = ["/metrics", "/api", "/-"];

pub(super) fn strip<'a>(path: &'a str, prefix: &str) -> &'a str {
    let route = path.strip_prefix(prefix).filter(|route| route.starts_with('/'));
    route.filter(|_| !OWN_FOLDERS.contains(&prefix)).unwrap_or(path)
}

/// For the prefix without its final slash, under which the page's relative links would break.
pub(super) fn redirect_to_page(prefix: &str) -> Response {
    let page = format!("{prefix}/");
    let mut response = http::message(StatusCode::FOUND, &format!("see {page}"));
    response.headers_mut().extend(HeaderValue::try_from(page).map(|page| (LOCATION, page)));
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_prefix_is_taken_off_and_never_a_part_of_a_route() {
        for (path, prefix, route) in [
            ("/a/b/metrics", "/a/b", "/metrics"),
            ("/a/b/", "/a/b", "/"),
            ("/metrics", "/a/b", "/metrics"),
            ("/metrics", "/m", "/metrics"),
            ("/metrics/master", "/metrics", "/metrics/master"),
            ("/sd", "", "/sd"),
        ] {
            assert_eq!(strip(path, prefix), route);
        }
    }
}
