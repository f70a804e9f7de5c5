//! `marathontp discover`

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use indicatif::ProgressBar;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;

use super::connection::ConnectionFlags;
use crate::cli::outcome::{Failure, Outcome, Stop};
use crate::cli::output::{counted, note, print, progress_bar};
use crate::client::{self, LikelyCause, SWEEP_RATE, Settings, Sighting, Subnet, Survey, Transport};
use crate::input::MAX_DEVICE_NAME;
use crate::text::{Printable, is_unprintable};
use crate::wire::extension::KeyNeeded;
use crate::wire::{Body, Frame, Header, Packet, Reading, TransactionNumber, Value, Version};

/// Find devices, and print them as an inventory
///
/// The column `model` has each device's identifier. A sweep asks each address in the protocol given. A broadcast always uses protocol 1.1's
/// discovery, on ports 8384 and 50000. A keyed device is listed under the name that its key is for.
#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// A network to sweep, such as 10.0.0.0/24; a broadcast address; or `broadcast` for every attached network
    target: SearchArea,
    /// Ask on this port alone
    #[arg(long)]
    port: Option<NonZeroU16>,
    /// Datagrams a second in a sweep, retries included
    #[arg(long, value_name = "N", default_value_t = SWEEP_RATE)]
    rate: NonZeroU32,
    #[command(flatten)]
    connection: ConnectionFlags,
}

impl Arguments {
    pub(super) async fn run(self, stop: &mut Stop) -> Outcome {
        let settings = self.connection.settings()?.for_sweep();
        let mut findings = Findings::default();
        let search = self.search(settings, &mut findings);
        let searched = stop.interrupts(search).await;

        print(findings.inventory()?.trim_end())?;
        searched?;
        findings.left_out().for_each(note);
        if findings.len() == 0 {
            return Err(Failure::Failed(match self.target {
                SearchArea::Sweep(_) => format!("no device answered\n{}", self.connection.advice()),
                SearchArea::Broadcast(_) => "no device answered\n  help: a device that speaks only 1.0 is found by a sweep of its network".to_owned(),
            }));
        }
        let found = counted(findings.len(), "device", "devices");
        note(format_args!("found {found}: {}", findings.by_identifier()));
        findings.advice().into_iter().for_each(note);
        Ok(())
    }

    async fn search(&self, settings: Settings, findings: &mut Findings) -> Outcome {
        let ports = |versions: &[Version]| match self.port {
            Some(port) => vec![port.get()],
            None => versions.iter().map(|version| version.default_port()).collect(),
        };
        let mut transport = Transport::open(self.connection.sources())?;
        let addresses = match &self.target {
            SearchArea::Sweep(subnet) => {
                let port = ports(&[settings.version])[0];
                let addresses = subnet.hosts().map(|host| (host, port).into());
                return sweep(addresses, self.rate, settings, transport, findings).await;
            }
            SearchArea::Broadcast(addresses) => addresses,
        };
        let ports = ports(&[Version::V1_1, Version::V1_0]);
        if settings.key.is_none() {
            return broadcast(addresses, &ports, &settings, &mut transport, findings).await;
        }
        // Answers to a broadcast are unauthenticated, so query each sender again with the key.
        let mut heard = Findings::default();
        broadcast(addresses, &ports, &settings, &mut transport, &mut heard).await?;
        sweep(heard.addresses(), self.rate, settings, transport, findings).await
    }
}

#[derive(Clone)]
enum SearchArea {
    Sweep(Subnet),
    Broadcast(Vec<Ipv4Addr>),
}

impl FromStr for SearchArea {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "broadcast" {
            let interfaces = getifaddrs().map_err(|error| error.to_string())?;
            let addresses: Vec<_> = interfaces.filter_map(broadcast_address).collect();
            if addresses.is_empty() {
                return Err("no interface can broadcast".to_owned());
            }
            return Ok(Self::Broadcast(addresses));
        }
        let subnet = text.parse::<Subnet>().map_err(|error| error.to_string())?;
        Ok(match subnet.single() {
            Some(IpAddr::V4(address)) if is_broadcast(address) => Self::Broadcast(vec![address]),
            _ => Self::Sweep(subnet),
        })
    }
}

fn broadcast_address(interface: InterfaceAddress) -> Option<Ipv4Addr> {
    let (address, mask) =
        (interface.address?.as_sockaddr_in()?.ip(), interface.netmask?.as_sockaddr_in()?.ip());
    let needed = InterfaceFlags::IFF_UP | InterfaceFlags::IFF_BROADCAST;
    interface.flags.contains(needed).then_some(address | !mask)
}

/// Whether `address` is a broadcast address, to which the kernel lets no ordinary socket connect.
/// Nothing is sent.
fn is_broadcast(address: Ipv4Addr) -> bool {
    let connected =
        UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).and_then(|socket| socket.connect((address, 9)));
    address.is_broadcast()
        || connected.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

struct ListSurvey<'a, Addresses> {
    addresses: Addresses,
    settings: Arc<Settings>,
    findings: &'a mut Findings,
    bar: ProgressBar,
}

impl<Addresses: Iterator<Item = SocketAddr>> Survey for ListSurvey<'_, Addresses> {
    fn next_address(&mut self, _: Instant) -> Option<(SocketAddr, Arc<Settings>)> {
        Some((self.addresses.next()?, Arc::clone(&self.settings)))
    }

    fn record(&mut self, address: SocketAddr, sighting: Sighting<'_>) {
        self.findings.add(address, sighting);
        self.bar.set_message(format!("({} found)", self.findings.len()));
        self.bar.inc(1);
    }
}

async fn sweep(
    addresses: impl Iterator<Item = SocketAddr> + Clone,
    rate: NonZeroU32,
    settings: Settings,
    transport: Transport,
    findings: &mut Findings,
) -> Outcome {
    let bar = progress_bar(addresses.clone().count());
    let mut survey = ListSurvey { addresses, settings: Arc::new(settings), findings, bar };
    let swept = client::sweep(&mut survey, rate, transport).await;
    swept.map_err(|error| Failure::Failed(error.to_string()))
}

async fn broadcast(
    addresses: &[Ipv4Addr],
    ports: &[u16],
    settings: &Settings,
    transport: &mut Transport,
    findings: &mut Findings,
) -> Outcome {
    let number = TransactionNumber(fastrand::u16(..));
    let header = Header { version: Version::V1_1, framing: settings.framing, number };
    let (packet, mut request) = (Packet { header, body: Body::DiscoverRequest }, Vec::new());
    packet.format(&mut request).map_err(|error| Failure::Usage(error.to_string()))?;
    let on_each_port = |&ip| ports.iter().map(move |&port| SocketAddr::from((ip, port)));
    for _ in 0..=settings.retries {
        for target in addresses.iter().flat_map(on_each_port) {
            transport.broadcast(target, &request).map_err(|cause| {
                Failure::Failed(format!("cannot broadcast to {target}: {cause}"))
            })?;
        }
        let deadline = Instant::now() + settings.timeout;
        while Instant::now() < deadline
            && let Some(inbox) = transport.receive(Some(deadline)).await?
        {
            for (route, datagram) in inbox.datagrams() {
                // Skip the transaction number check: the vendor's library does not echo it here.
                let (frame, packet) = (Frame::parse(datagram).ok(), Packet::parse(datagram));
                if let Some(KeyNeeded(name)) = frame.as_ref().and_then(KeyNeeded::parse) {
                    let cause = LikelyCause::KeyNeeded(name.into());
                    findings.add(route.peer, Sighting::NoAnswer(Some(cause)));
                } else if let Ok(Packet { body: body @ Body::DiscoverAnswer(_), .. }) = packet {
                    findings.add(route.peer, Sighting::Answer(&body, None));
                }
            }
        }
    }
    Ok(())
}

const MAX_DEVICES: usize = 1 << 16;
const MAX_IDENTIFIERS_SHOWN: usize = 10;
/// This many characters fit within a device name's byte limit, even at four bytes each.
const MAX_CHARACTERS: usize = 60;

#[derive(Default)]
struct Findings {
    devices: BTreeMap<SocketAddr, FoundDevice>,
    /// The devices that cannot go in the inventory, each with the reason.
    left_out: BTreeMap<SocketAddr, String>,
}

struct FoundDevice {
    /// The name in its key, or else its serial number.
    name: String,
    identifier: String,
    security: Security,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Security {
    Clear,
    Xtea,
    Keyed,
}

impl FoundDevice {
    fn of_answer(answer: &Body<'_>) -> Option<Self> {
        let (serial, identifier, mode) = match answer {
            Body::ReadAnswer(items) => (items.first(), items.get(1), None),
            Body::DiscoverAnswer(items) => (None, items.first(), items.get(1)),
            _ => return None,
        };
        let mode = mode.and_then(|mode| mode.as_ref().ok()?.as_i64());
        let security =
            if mode.is_some_and(|mode| mode != 0) { Security::Xtea } else { Security::Clear };
        Some(Self { name: cell(serial), identifier: cell(identifier), security })
    }

    fn keyed(name: &str, identifier: String) -> Self {
        Self { name: name.to_owned(), identifier, security: Security::Keyed }
    }

    /// What tells two agents on one host apart.
    fn identity(&self) -> &str {
        if self.security == Security::Keyed { &self.name } else { &self.identifier }
    }
}

impl Findings {
    fn len(&self) -> usize {
        self.devices.len()
    }

    fn addresses(&self) -> impl Iterator<Item = SocketAddr> + Clone {
        self.devices.keys().copied()
    }

    fn add(&mut self, address: SocketAddr, sighting: Sighting<'_>) {
        if self.len() + self.left_out.len() == MAX_DEVICES {
            return;
        }
        let device = match sighting {
            Sighting::Answer(answer, None) => FoundDevice::of_answer(answer),
            Sighting::Answer(answer, Some(name)) => FoundDevice::of_answer(answer)
                .map(|device| FoundDevice::keyed(&name, device.identifier)),
            Sighting::NoAnswer(Some(LikelyCause::KeyNeeded(name))) => {
                Some(FoundDevice::keyed(&name, String::new()))
            }
            Sighting::NoAnswer(cause) => {
                let cause = cause.filter(LikelyCause::is_about_keys);
                self.left_out.extend(cause.map(|cause| (address, cause.to_string())));
                None
            }
        };
        let Some(device) = device else { return };
        // The key is derived from the name, so the name cannot be sanitised for the CSV output.
        if device.security == Security::Keyed
            && harmless(&device.name, MAX_DEVICE_NAME) != device.name
        {
            let cause = format!(
                "a sheet cannot hold the name `{}`; give it a [[device]] in the fleet file",
                Printable(&device.name)
            );
            return drop(self.left_out.insert(address, cause));
        }
        // One agent may listen on both ports.
        let onwards = self.devices.range(SocketAddr::new(address.ip(), 0)..);
        let mut same_host = onwards.take_while(|(other, _)| other.ip() == address.ip());
        if !same_host.any(|(_, other)| other.identity() == device.identity()) {
            self.devices.insert(address, device);
        }
    }

    fn left_out(&self) -> impl Iterator<Item = String> {
        self.left_out.iter().map(|(address, cause)| format!("{address} is left out: {cause}"))
    }

    /// The inventory as CSV. A device whose name is unknown or not unique is named by its address.
    fn inventory(&self) -> io::Result<String> {
        let mut uses = HashMap::<String, usize>::new();
        for (address, device) in &self.devices {
            let names = [device.name.clone(), address.ip().to_string(), address.to_string()];
            for name in HashSet::from(names) {
                *uses.entry(name).or_default() += 1;
            }
        }
        let mut sheet = csv::Writer::from_writer(Vec::new());
        sheet.write_record(["name", "address", "model"])?;
        for (address, device) in &self.devices {
            let mut names = [device.name.clone(), address.ip().to_string()].into_iter();
            let name = names
                .find(|name| !name.is_empty() && uses[name] == 1)
                .unwrap_or_else(|| address.to_string());
            sheet.write_record([&name, &address.to_string(), &device.identifier])?;
        }
        Ok(String::from_utf8_lossy(&sheet.into_inner().map_err(|error| error.into_error())?)
            .into_owned())
    }

    /// Device counts by identifier, commonest first, as in `2 pump-station, 1 weather-station`.
    fn by_identifier(&self) -> String {
        let mut counts = BTreeMap::<&str, usize>::new();
        for device in self.devices.values() {
            let identifier = Some(&*device.identifier).filter(|text| !text.is_empty());
            *counts.entry(identifier.unwrap_or("without an identifier")).or_default() += 1;
        }
        let mut counts: Vec<_> = counts.into_iter().collect();
        counts.sort_by_key(|&(_, count)| Reverse(count));
        let mut shown: Vec<_> =
            counts.iter().map(|(identifier, count)| format!("{count} {identifier}")).collect();
        if shown.len() > MAX_IDENTIFIERS_SHOWN {
            shown.splice(MAX_IDENTIFIERS_SHOWN.., ["and others".to_owned()]);
        }
        shown.join(", ")
    }

    /// Notes on the settings that these devices will need in a fleet file.
    fn advice(&self) -> Vec<String> {
        let vendor_port = Version::V1_1.default_port();
        let version = self.devices.keys().any(|address| address.port() == vendor_port);
        let version = version.then(|| {
            format!("devices on port {vendor_port} need protocol = \"1.1\" in the fleet file")
        });
        let with =
            |wanted| self.devices.iter().filter(move |(_, device)| device.security == wanted);
        let keys = with(Security::Keyed).next().map(|_| {
            format!("the fleet file needs a key-file for {} of them", with(Security::Keyed).count())
        });
        let xtea = with(Security::Xtea)
            .map(|(address, _)| format!("{address} needs protocol = \"1.1\" and an xtea-key-file"));
        version.into_iter().chain(keys).chain(xtea).collect()
    }
}

fn cell(reading: Option<&Reading<'_>>) -> String {
    let text =
        reading.and_then(|reading| reading.as_ref().ok()).map(Value::to_string).unwrap_or_default();
    harmless(&text, MAX_CHARACTERS)
}

/// A device's text, made harmless to terminals and spreadsheets.
fn harmless(text: &str, most_characters: usize) -> String {
    // A spreadsheet that splits at semicolons would start a new cell after one.
    let is_kept = |character: &char| {
        !is_unprintable(*character) && !matches!(character, ';' | '\u{FEFF}' | '\u{200B}')
    };
    let text: String = text.chars().filter(is_kept).take(most_characters).collect();
    match text.trim() {
        formula if formula.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) => {
            format!("'{formula}")
        }
        text => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::wire::Elements;

    #[test]
    fn the_name_in_a_key_is_never_changed() {
        let mut findings = Findings::default();
        for (host, name) in [(1, "pump"), (2, "-pump"), (3, "pump ")] {
            let needs_key = Some(LikelyCause::KeyNeeded(name.into()));
            findings.add(([10, 0, 0, host], 7).into(), Sighting::NoAnswer(needs_key));
        }
        assert_eq!(findings.inventory().unwrap(), "name,address,model\npump,10.0.0.1:7,\n");
        assert_eq!(findings.left_out().filter(|line| line.contains("[[device]]")).count(), 2);
    }

    #[test]
    fn names_are_unique_and_no_text_becomes_a_formula() {
        let mut findings = Findings::default();
        for (host, serial, identifier) in [
            (1, "A-1", " =cmd()"),
            (2, "twin", "a,\"b\";=1\x1b\n"),
            (3, "twin", "@x"),
            (4, "10.0.0.2", ""),
        ] {
            let items = Elements::new([serial, identifier].map(|text| Ok(Value::from(text))));
            let answer = Body::ReadAnswer(items.unwrap());
            findings.add(([10, 0, 0, host], 7).into(), Sighting::Answer(&answer, None));
        }
        let rows = [
            "name,address,model",
            "A-1,10.0.0.1:7,'=cmd()",
            r#"10.0.0.2:7,10.0.0.2:7,"a,""b""=1""#,
            "10.0.0.3,10.0.0.3:7,'@x",
            "10.0.0.4,10.0.0.4:7,",
        ];
        assert_eq!(findings.inventory().unwrap().lines().collect::<Vec<_>>(), rows);
    }
}
