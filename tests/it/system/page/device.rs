use super::{assert_fits_a_phone, await_refresh, device_table, with_browser};
use crate::support::*;
use crate::system::browser::Browser;

/// For each stretch between the plot's gaps, the heights that it passes through. The top is 10.
fn stretches(browser: &Browser, entry: &str) -> Vec<Vec<f64>> {
    let path = browser.run(&format!(
        "return document.querySelector('[data-id={entry}] .line').getAttribute('d')"
    ));
    let heights = |stretch: &str| {
        let height =
            |point: &str| point.trim_end_matches("h0").split_once(' ').unwrap().1.parse().unwrap();
        let mut heights: Vec<_> = stretch.split('L').map(height).collect();
        heights.dedup();
        heights
    };
    path.as_str().unwrap().split('M').skip(1).map(heights).collect()
}

#[test]
#[ignore = "needs root and Chromium"]
fn values_are_grouped_and_plotted_with_a_gap_for_an_outage() {
    const LARGE: i64 = i64::MAX - 2;
    with_browser(|site, browser| {
        site.list(&[
            ("level", "long", &format!("value = {LARGE}\naccess = 'local-write'")),
            (
                "sent",
                "long",
                "unit = 'bytes'\nkind = 'counter'\nvalue = 1288490189\naccess = 'local-write'",
            ),
            ("uptime", "double", "unit = 'seconds'\nvalue = 274000.5"),
            ("supply", "single", "unit = 'volts'\nlabels.phase = 'L1'\nvalue = 229.5"),
            ("supply", "single", "unit = 'volts'\nlabels.phase = 'L2'\nvalue = 0.25"),
        ]);
        let agent = site.agent("list.toml");
        let master = site.master(&device_table("meter", &agent, "timeout = '1s'\nretries = 0"));
        browser.open(&format!("{}#device=meter", master.url));
        browser.until(
            "#single-values .figure",
            "9,223,372,036,854,775,805|no rate yet\n1.2 GiB in all|3 d 4 h",
        );
        assert_eq!(
            browser.text("[data-key=supply] :is(.labels, b)"),
            "phase=L1|229.5 V|phase=L2|250 mV"
        );

        for (step, shown) in [(2, "807"), (1, "806")] {
            agent.write(101, 1_288_490_189 + (3 - step) * 100_000);
            agent.write(100, LARGE + step);
            browser.until("[data-key=level] b", shown);
        }
        assert_eq!(stretches(browser, "level"), [[90.0, 10.0, 50.0]]);
        browser.until("[data-key=sent] .rate", "KiB/s");
        browser.run(
            "const plot = document.querySelector('[data-id=level]');
             const clientX = plot.getBoundingClientRect().left;
             plot.dispatchEvent(new PointerEvent('pointermove', { bubbles: true, clientX }))",
        );
        browser.until("#readout", "775,805 at ");

        agent.process.signal(Signal::SIGSTOP);
        browser.until("#identity", "Down: no answer");
        assert_eq!(browser.text("#single-values .figure"), "–|–|–");
        agent.process.signal(Signal::SIGCONT);
        browser.until("[data-key=sent] .rate", "no rate yet");
        assert_eq!(stretches(browser, "level"), [vec![90.0, 10.0, 50.0], vec![50.0]]);

        browser.press_on("#exact", " ");
        browser.until("[data-key=uptime] b", "274000.5 seconds");
        browser.press_on("#find", "l2");
        await_refresh(browser);
        assert_eq!(browser.text("#entries b"), "0.25 volts");
        assert_fits_a_phone(browser);
    });
}
