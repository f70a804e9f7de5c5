use serde_json::json;

use super::{MARKUP, assert_fits_a_phone, await_refresh, device_table, with_browser};
use crate::support::*;
use crate::system::browser::ENTER;

const NAMES: &str = "#devices .name";

#[test]
#[ignore = "needs root and Chromium"]
fn the_fleet_is_paged_searched_and_filtered_and_text_stays_text() {
    with_browser(|site, browser| {
        let (simulator, _) = site.simulate(120, "--interval 1s");
        let agent = site.agent("pump-station");
        agent.write(112, MARKUP);
        let master = site.master(&format!(
            "{}{}[[device]]\nname = 'unplugged'\naddress = '127.0.0.1:9'\ntimeout = '10ms'",
            simulator.output(),
            device_table(MARKUP, &agent, &format!("labels.note = '{MARKUP}'")),
        ));
        browser.open(&master.url);
        browser.until("#headline", "121 of 122 devices are up");
        browser.until("#devices tr:first-child", "no answer from 127.0.0.1:9");
        browser.press_on("#next", ENTER);
        browser.until("#range", "51–100 of 122");
        browser.press_on("#causes [data-key=no_answer]", ENTER);
        browser.until("#range", "1–1 of 1");
        assert_eq!(browser.text(NAMES), "unplugged");
        browser.press(ENTER);
        browser.until("#range", "1–50 of 122");

        browser.press_on("#label", "note");
        browser.until("#range", "1–1 of 1");
        browser.press_on("#chosen-labels a", ENTER);
        browser.until("#range", "1–50 of 122");

        browser.press_on("#search", "ONER");
        await_refresh(browser);
        browser.press("ROR");
        browser.until_script("return location.hash === '#search=ONERROR'");
        browser.until("#range", "1–1 of 1");
        browser.press_on("#devices .tag", ENTER);
        browser.until("#chosen-labels", &format!("note={MARKUP}"));
        browser.press_on("#devices .name a", ENTER);
        ["2.4 m", "running", MARKUP].into_iter().for_each(|text| browser.until("#entries", text));
        assert_eq!(
            browser.run("return [document.images.length, document.activeElement.id]"),
            json!([0, "name"])
        );
        assert_eq!(browser.text("[data-write]"), "", "this master takes no writes");

        let fetched =
            browser.run("return performance.getEntriesByType('resource').map(entry => entry.name)");
        assert!(
            fetched
                .as_array()
                .unwrap()
                .iter()
                .all(|url| url.as_str().unwrap().starts_with(&master.url))
        );
        let [light, dark] = ["light", "dark"].map(|scheme| {
            let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
            browser.emulate("setEmulatedMedia", json!({ "features": features }));
            browser.run("return getComputedStyle(document.body).color")
        });
        assert_ne!(light, dark);
        assert_fits_a_phone(browser);

        drop(master);
        browser.until("#notice", "does not answer. What you see is from");
        browser.press_on("#back", ENTER);
        until("the device to be hidden", || browser.text("#name").is_empty().then_some(()));
    });
}

/// With the free bytes of two disks, of 1 GiB and of 1 TiB.
fn host(site: &Site, free: [u64; 2]) -> Agent {
    let keys = |disk, bytes| {
        format!("unit = 'bytes'\nlabels.disk = '{disk}'\nvalue = {bytes}\naccess = 'read-write'")
    };
    site.list(&[
        ("free", "long", &keys("small", free[0])),
        ("free", "long", &keys("large", free[1])),
        ("size", "long", &keys("small", 1 << 30)),
        ("size", "long", &keys("large", 1 << 40)),
    ]);
    site.agent("list.toml")
}

#[test]
#[ignore = "needs root and Chromium"]
fn a_column_sorts_the_fleet_and_the_address_bar_keeps_it() {
    with_browser(|site, browser| {
        let (a, b) = (host(site, [1 << 29, 1 << 35]), host(site, [1 << 28, 1 << 39]));
        let odd = site.list(&[("free", "long", "unit = 'blocks'\nvalue = 1")]).agent("list.toml");
        let pump = site.agent("pump-station");
        let tables = [("a", &a), ("b", &b), ("odd", &odd), ("pump", &pump)]
            .map(|(name, agent)| device_table(name, agent, ""));
        let master = site.master(&tables.concat());
        master.until("up", 4);
        browser.open(&master.url);
        browser.until("#column", "free (bytes)");
        browser.press_on("#column", "free (by");
        browser.until("td.value b", "512 GiB|32 GiB");
        assert_eq!(browser.text(NAMES), "b|a|odd|pump");
        browser.until("[data-key=odd] .value", "its unit is blocks");

        browser.press_on("th.value a", ENTER);
        browser.until("td.value b", "256 MiB|512 MiB");
        browser.press_on("#per", "size");
        browser.until("td.value b", "3.13%|25%");
        browser.run("location.reload()");
        browser.until("[data-key=a] .value", "disk=large · 1 of 2");
        assert_eq!(browser.text(NAMES), "a|b|odd|pump");

        // The row with the focus moves up, and then down.
        browser.press_on("#devices [data-key=b] a", "");
        for (free, order) in [(0, "b|a"), (1 << 28, "a|b")] {
            b.write(100, free);
            browser.until(NAMES, order);
            assert_eq!(browser.run("return document.activeElement.innerText"), "b");
        }
        assert_fits_a_phone(browser);
        browser.open(&format!("{}#sort=size", master.url));
        browser.until("#notice", "`sort`: unknown variant");
    });
}

#[test]
#[ignore = "needs root and Chromium"]
fn an_answer_for_an_earlier_view_is_dropped() {
    with_browser(|site, browser| {
        let (simulator, _) = site.simulate(2, "");
        let master = site.master(&simulator.output());
        browser.open(&master.url);
        browser.until("#range", "of 2");
        browser.run(
            "const direct = fetch;
             window.fetch = async (url) => {
               const body = await (await direct(url)).json();
               if (body.name === 'sim-1') await new Promise((resolve) => (window.release = resolve));
               return { ok: true, json: () => body };
             };
             location.hash = 'device=sim-1'",
        );
        browser.until_script("return 'release' in window");
        browser.run("location.hash = 'device=sim-2'");
        browser.until("#name", "sim-2");
        let title = browser
            .run("release(); return new Promise((done) => setTimeout(() => done(document.title)))");
        assert_eq!(title, "sim-2 · MarathonTP");
    });
}
