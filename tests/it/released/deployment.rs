//! The released fleet file at work: a master, and an agent for each way to reach one.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use serde::Deserialize;
use serde_json::Value;

use super::{data, json, series};
use crate::support::*;

pub struct Deployment {
    master: Master,
    polled: Agent,
    over_ulep: Agent,
    over_iot: Agent,
    _keyed: Agent,
    mute_device: UdpSocket,
    _mute_broker: TcpListener,
    master_site: Site,
    _agent_site: Site,
}

/// A request in `routes.json`, and what it must get.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Route {
    path: String,
    post: Option<Value>,
    token: Option<String>,
    status: u16,
    content_type: String,
    json: Option<Value>,
    has_text: Option<String>,
}

impl Deployment {
    /// The tools run from the master's binary.
    pub fn start(master_binary: &str, agent_binary: &str) -> Self {
        let (master_site, agent_site) = (data::site(master_binary), data::site(agent_binary));
        let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        for site in [&master_site, &agent_site] {
            site.write("tls.crt", certified.cert.pem())
                .write("tls.key", certified.signing_key.serialize_pem())
                .write("key", "sixteen-byte-key")
                .write("token", "letmein")
                .write("client-id", "known")
                .write("topic-keys", "KEY");
        }
        // An entry with a sink would have no value, and so no series, until it is written.
        agent_site.write("list.toml", data::text("list.toml").replace("\nsink =", "\n# sink ="));
        let agent = |name: &str, flags: &str| {
            agent_site.agent(&format!(
                "list.toml --state-dir {name} --allow-write 127.0.0.0/8 --metrics 127.0.0.1:0 {flags}"
            ))
        };
        let (polled, keyed) = (agent("polled", ""), agent("keyed", "--xtea-key-file key"));
        let mute_device = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mute_broker = TcpListener::bind("127.0.0.1:0").unwrap();
        for file in ["fleet.toml", "inventory.csv"] {
            let filled_in = data::text(file)
                .replace("$POLLED", &polled.address.to_string())
                .replace("$KEYED", &keyed.address.to_string())
                .replace("$MUTE", &mute_device.local_addr().unwrap().to_string())
                .replace("$BROKER", &mute_broker.local_addr().unwrap().to_string());
            master_site.write(file, filled_in);
        }

        let master = Master::of(master_site.spawn("marathontp master fleet.toml"));
        let [ulep, iot] = ["ULEP", "IoT Protocol"]
            .map(|link| master.process.logged(&format!("listening for {link} on ")));
        let over_ulep = agent("ulep", &format!("--ulep {ulep} --ulep-id 1 --ulep-key-file key"));
        let over_iot = agent(
            "iot",
            &format!("--iot {iot} --iot-device iot --iot-key-file key --iot-ca-file tls.crt"),
        );
        // For the series of connections that end: a wrong key, then a login and a goodbye.
        for login in [&b"\x20\0\0\0\x02not-the-real-key"[..], b"\x20\0\0\0\x02sixteen-byte-key\xC0"]
        {
            let mut stream = TcpStream::connect(&ulep).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream.write_all(login).unwrap();
            stream.read_to_end(&mut Vec::new()).unwrap();
        }
        Self {
            master,
            polled,
            over_ulep,
            over_iot,
            _keyed: keyed,
            mute_device,
            _mute_broker: mute_broker,
            master_site,
            _agent_site: agent_site,
        }
    }

    /// This also waits for the state that the other checks start from.
    pub fn check_series(&self) {
        series::expect("devices.prom", || self.master.scrape());
        series::expect("master.prom", || self.master.scrape());
        series::expect("master.prom", || Scrape(self.master.get("metrics/master").1));
        let both_links = || Scrape(self.over_ulep.scrape().0 + &self.over_iot.scrape().0);
        series::expect("agent-links.prom", both_links);
    }

    pub fn check_routes(&self) {
        let routes: Vec<Route> = serde_json::from_str(&data::text("routes.json")).unwrap();
        routes.iter().for_each(|route| self.check_route(route));
        self.polled.until(108, "0:Si:2.5");
        self.over_ulep.until(108, "0:Si:3.5");
        self.over_iot.until(108, "0:Si:4.5");
    }

    fn check_route(&self, route: &Route) {
        let Route { path, status, content_type, .. } = route;
        let settings = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let client = ureq::Agent::from(settings.timeout_global(Some(PATIENCE)).build());
        let url = format!("http://{}{path}", self.master.address());
        let bearer = format!("Bearer {}", route.token.as_deref().unwrap_or("none"));
        let response = match &route.post {
            Some(body) => client.post(url).header("Authorization", bearer).send(body.to_string()),
            None => client.get(url).call(),
        };
        let mut response = response.unwrap();
        let body = response.body_mut().read_to_string().unwrap();
        assert_eq!(response.status().as_u16(), *status, "{path}: {body}");
        assert_eq!(response.body().mime_type(), Some(&**content_type), "{path}");
        assert!(route.has_text.iter().all(|text| body.contains(text)), "{path}: {body}");
        if let Some(released) = &route.json {
            json::expect(path, released, &body);
        }
    }

    pub fn check_tools(&self) {
        let (site, address) = (&self.master_site, self.polled.address);
        site.run(&format!("marathontp write {address} --list list.toml setpoint=1.25")).ok();
        site.write_via(&self.master, "iot setpoint=1.75").ok();
        assert_eq!([self.polled.read(108), self.over_iot.read(108)], ["0:Si:1.25", "0:Si:1.75"]);

        let mute = self.mute_device.local_addr().unwrap();
        let released: serde_json::Map<_, _> =
            serde_json::from_str(&data::text("read.json")).unwrap();
        for (arguments, released) in released {
            let line = format!("marathontp read {arguments}")
                .replace("$POLLED", &address.to_string())
                .replace("$MUTE", &mute.to_string());
            json::expect(&line, &released, &format!("{{{}", site.spawn(&line).printed("{")));
        }
    }
}

#[test]
fn a_fleet_with_every_key_means_the_same_and_keeps_its_series_routes_and_json() {
    let deployment = Deployment::start(BINARY, BINARY);
    let mut request = [0; 1024];
    deployment.mute_device.set_read_timeout(Some(PATIENCE)).unwrap();
    let (_, sender) = deployment.mute_device.recv_from(&mut request).unwrap();
    assert_eq!((sender.ip(), &request[..7]), ([127, 0, 0, 6].into(), &b"<1.1:R:"[..]));

    deployment.check_series();
    deployment.check_routes();
    deployment.check_tools();
}

#[test]
fn the_other_choices_of_a_fleet_load() {
    let site = data::site(BINARY);
    site.write("key", "sixteen-byte-key");
    for delivery in ["batch", "express"] {
        site.write("fleet.toml", data::text("fleet-choices.toml").replace("batch", delivery));
        site.run("marathontp check fleet.toml").ok();
    }
}
