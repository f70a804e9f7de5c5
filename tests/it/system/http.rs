//! The examples in `docs/http.md` and `docs/from-snmp.md`, with the programs that they are for.

use std::process::Command;

use serde_json::json;

use super::browser::{Browser, ENTER, TAB};
use crate::support::*;

const HTTP: &str = "docs/http.md";

/// The block of code in `page` that has `words`.
fn example(page: &str, words: &str) -> String {
    let text = std::fs::read_to_string(shipped(page)).unwrap();
    let block = text.split("```").skip(1).step_by(2).find(|block| block.contains(words));
    block.unwrap().split_once('\n').unwrap().1.to_owned()
}

fn shell(site: &Site, script: &str) {
    let script = script.replace("marathontp write", &format!("{BINARY} write"));
    Process::spawn(Command::new("sh").args(["-ec", &script]).current_dir(site.path("")))
        .finish()
        .ok();
}

/// An agent, and a master with this `http` table that knows it as `pump-1`.
fn start(site: &Site, http: &str) -> (Agent, Master) {
    shell(site, &example(HTTP, "openssl req"));
    site.run("htpasswd -B -b -c users prometheus hunter2").ok();
    site.write("password", "hunter2").write("write.token", "letmein");
    let agent = Agent::of(site.spawn("marathontp agent pump-station"));
    let device = "[[device]]\nname = 'pump-1'\naddress = '127.0.0.1'\ninterval = '200ms'";
    site.write("fleet.toml", format!("write-token-file = 'write.token'\n{http}\n{device}"));
    (agent, Master::of(site.spawn("marathontp master fleet.toml")))
}

/// At https://127.0.0.1:8443/.
fn nginx(site: &Site, location: &str) -> Process {
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path scratch;"))
        .concat();
    site.write("nginx.conf", format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {scratch} server {{ \
         listen 127.0.0.1:8443 ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem; {location} }} }}"
    ));
    let nginx =
        site.spawn(&format!("nginx -e stderr -p {} -c nginx.conf", site.path("").display()));
    until("nginx", || std::net::TcpStream::connect("127.0.0.1:8443").ok());
    nginx
}

#[test]
#[ignore = "needs root, Prometheus, openssl and htpasswd"]
fn prometheus_scrapes_with_a_login_and_a_certificate_in_both_layouts() {
    let site = Site::new();
    Host::new().enter(|| {
        let http = example(HTTP, "users-file") + "tls-client-ca-file = 'ca.pem'";
        let _daemons = start(&site, &http);
        let lacking = |job, keys| format!(
            "  - {{ job_name: {job}, scrape_interval: 1s, scheme: https, {keys}, static_configs: [targets: ['127.0.0.1:9384']] }}\n"
        );
        let jobs = example(HTTP, "scrape_configs")
            + &lacking("no-login", "tls_config: *tls")
            + &lacking("no-certificate", "basic_auth: *login, tls_config: { ca_file: ca.pem }");
        let prometheus = Prometheus::start(&site, &jobs);
        prometheus.until("marathontp_enabled{job=~'marathontp|marathontp-devices'}", &[1.0, 1.0]);
        shell(&site, &example(HTTP, "--client-cert-file"));
        prometheus.until("marathontp_enabled", &[0.0, 0.0]);
        prometheus.until("up{job=~'no-.*'}", &[0.0, 0.0]);
    });
}

#[test]
#[ignore = "needs root, Prometheus, nginx, openssl and htpasswd"]
fn discovery_and_writes_pass_a_proxy_that_takes_its_prefix_off_or_leaves_it_on() {
    const URL: &str = "https://127.0.0.1:8443/marathontp/";
    let site = Site::new();
    Host::new().enter(|| {
        let _daemons = start(&site, &format!("[http]\nexternal-url = '{URL}'"));
        let trust = "tls_config: { ca_file: ca.pem }";
        let (location, mut prometheus) = (example(HTTP, "proxy_pass"), None);
        for (location, level) in [(location.clone(), 2.0), (location.replace("9384/", "9384"), 3.0)] {
            let _nginx = nginx(&site, &location);
            let flags = "--token-file write.token --ca-file ca.pem";
            site.run(&format!("marathontp write --via {URL} {flags} pump-1 level_setpoint={level}")).ok();
            let prometheus = prometheus.get_or_insert_with(|| Prometheus::start(&site, &format!(
                "scrape_configs: [{{ job_name: a, scrape_interval: 1s, {trust}, http_sd_configs: [{{ url: '{URL}sd', {trust} }}] }}]"
            )));
            prometheus.until("marathontp_level_setpoint_meters{instance='pump-1'}", &[level]);
        }
    });
}

#[test]
#[ignore = "needs root, Chromium, nginx, openssl and htpasswd"]
fn a_browser_logs_in_and_writes_over_tls_and_through_a_proxy() {
    let site = Site::new();
    Host::new().enter(|| {
        let (agent, _master) = start(&site, &example(HTTP, "users-file"));
        let _nginx = nginx(&site, &example(HTTP, "proxy_pass").replace("http:", "https:"));
        let browser = Browser::start(&site);
        // Chromium knows nothing of the test's authority. The other tests check the certificate.
        browser.devtools("Security.setIgnoreCertificateErrors", json!({ "ignore": true }));
        for (page, level) in [("127.0.0.1:9384/", 2.25), ("127.0.0.1:8443/marathontp/", 3.25)] {
            browser.open(&format!("https://prometheus:hunter2@{page}"));
            browser.until("body", "pump-1");
            browser.open(&format!("https://{page}#device=pump-1"));
            // A refused token must not cost the browser its login.
            for (token, outcome) in [("wrong", "Not sent"), ("letmein", "Done")] {
                browser.press_on("[data-write=level_setpoint]", &format!("{ENTER}{level}"));
                browser.press_on("[type=password]", &format!("{token}{ENTER}{TAB}{ENTER}"));
                browser.until("dialog", outcome);
                browser.press(ENTER);
            }
            assert_eq!(agent.read(110), format!("0:Si:{level}"));
            browser.until("main", &level.to_string());
        }
    });
}

#[test]
#[ignore = "needs root and Prometheus"]
fn a_job_for_snmp_exporter_works_with_another_address_and_path() {
    let (site, host) = (Site::new(), Host::new());
    host.run(&["ip address add 192.0.2.1/32 dev lo", "ip address add 192.0.2.2/32 dev lo"]);
    host.enter(|| {
        let _agents = [1, 2].map(|host| {
            site.agent(&format!("pump-station --listen 192.0.2.{host} --allow-read 192.0.2.0/24"))
        });
        let _master = Master::of(site.spawn(&example("docs/from-snmp.md", "--poll")));
        let prometheus = Prometheus::start(&site, &example("docs/from-snmp.md", "__param_target"));
        prometheus.until("marathontp_up{instance='192.0.2.1', device='192.0.2.1'}", &[1.0]);
        prometheus
            .until("marathontp_up{instance='udp://192.0.2.2:161', device='192.0.2.2'}", &[1.0]);
        prometheus.until("count(marathontp_up)", &[2.0]);
    });
}
