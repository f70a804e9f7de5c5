//! The status page in Chromium.

mod device;
mod fleet;
mod modules;
mod writes;

use serde_json::json;

use super::browser::Browser;
use crate::support::*;

const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

fn with_browser(test: impl FnOnce(&Site, &Browser) + Send) {
    let site = Site::new();
    Host::new().enter(|| test(&site, &Browser::start(&site)));
}

fn device_table(name: &str, agent: &Agent, keys: &str) -> String {
    format!(
        "[[device]]\nname = '{name}'\naddress = '{}'\ninterval = '200ms'\n{keys}\n",
        agent.address
    )
}

#[track_caller]
fn assert_fits_a_phone(browser: &Browser) {
    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 2, "mobile": true });
    browser.emulate("setDeviceMetricsOverride", phone);
    assert_eq!(browser.run("return document.documentElement.scrollWidth"), 360);
}

/// Waits until the page has asked the master twice more, and so has shown one more answer.
fn await_refresh(browser: &Browser) {
    browser.run("performance.clearResourceTimings()");
    browser.until_script(
        "return performance.getEntriesByType('resource').filter(({ name }) => name.includes('?')).length > 1",
    );
}
