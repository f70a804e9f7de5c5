use serde_json::{Value, json};

use crate::support::*;

/// Headless Chromium, through WebDriver.
struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    fn start(site: &Site) -> Self {
        let driver = site.spawn("chromedriver --port=9515");
        driver.printed("started successfully");
        // A host of its own takes root, and Chromium's sandbox does not run as root.
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update";
        let options = json!({ "args": flags.split_whitespace().collect::<Vec<_>>() });
        let capabilities =
            json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": options } } });
        let started = post("http://127.0.0.1:9515/session", &capabilities);
        Self {
            session: format!(
                "http://127.0.0.1:9515/session/{}",
                started["sessionId"].as_str().unwrap()
            ),
            _driver: driver,
        }
    }

    fn order(&self, path: &str, body: Value) -> Value {
        post(&format!("{}/{path}", self.session), &body)
    }

    fn run(&self, script: &str) -> Value {
        self.order("execute/sync", json!({ "script": script, "args": [] }))
    }

    fn emulate(&self, command: &str, parameters: Value) {
        self.order(
            "goog/cdp/execute",
            json!({ "cmd": format!("Emulation.{command}"), "params": parameters }),
        );
    }

    #[track_caller]
    fn until(&self, selector: &str, text: &str) {
        let script = format!("return document.querySelector('{selector}')?.innerText ?? ''");
        until(text, || self.run(&script).as_str()?.contains(text).then_some(()));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = ureq::delete(&self.session).config().proxy(None).build().call();
    }
}

fn post(url: &str, body: &Value) -> Value {
    let mut response = ureq::post(url).config().proxy(None).build().send(body.to_string()).unwrap();
    serde_json::from_str::<Value>(&response.body_mut().read_to_string().unwrap()).unwrap()["value"]
        .take()
}

#[test]
#[ignore = "needs root and Chromium"]
fn the_status_page_in_a_browser() {
    const MARKUP: &str = "<img/src=x/onerror=alert(1)>";
    let site = Site::new();
    Host::new().enter(|| {
        let (simulator, _) = site.simulate(120, "--interval 200ms");
        let agent = site.agent("pump-station");
        agent.write(112, MARKUP);
        let master = site.master(&format!(
            "{}[[device]]\nname = '{MARKUP}'\naddress = '{}'\nlabels = {{ note = '{MARKUP}' }}\n\
             [[device]]\nname = 'unplugged'\naddress = '127.0.0.1:9'\ntimeout = '10ms'",
            simulator.output(),
            agent.address
        ));
        let browser = Browser::start(&site);
        browser.order("url", json!({ "url": master.url }));
        browser.until("#headline", "121 of 122 devices are up");
        browser.until("#devices tr", "no answer from 127.0.0.1:9");
        browser.run("document.getElementById('next').click()");
        browser.until("#range", "51–100 of 122");
        browser.run("const box = document.getElementById('search'); box.value = 'ONERROR'; box.dispatchEvent(new Event('input'))");
        browser.until("#range", "1–1 of 1");
        browser.until("#devices", &format!("note={MARKUP}"));

        browser.run("document.querySelector('#devices a').click()");
        ["2.4 meters", "running", MARKUP].into_iter().for_each(|text| browser.until("#entries", text));
        assert_eq!(browser.run("return [document.images.length, document.querySelectorAll('#plot div').length > 0]"), json!([0, true]));
        let fetched = browser.run("return performance.getEntriesByType('resource').map(entry => entry.name)");
        assert!(fetched.as_array().unwrap().iter().all(|url| url.as_str().unwrap().starts_with(&master.url)));

        let [light, dark] = ["light", "dark"].map(|scheme| {
            browser.emulate("setEmulatedMedia", json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }));
            browser.run("return getComputedStyle(document.body).color")
        });
        assert_ne!(light, dark);
        browser.emulate("setDeviceMetricsOverride", json!({ "width": 360, "height": 700, "deviceScaleFactor": 2, "mobile": true }));
        assert_eq!(browser.run("return document.documentElement.scrollWidth"), 360);
        drop(master);
        browser.until("#notice", "does not answer");
    });
}
