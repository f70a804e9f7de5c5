//! Micro-benchmarks of the codec, the responder and the exposition.

use std::hint::black_box;
use std::time::Instant;

use divan::Bencher;
use divan::counter::{BytesCount, ItemsCount};
use marathontp::internals::scenes::{Answering, Scraping};
use marathontp::wire::Packet;

const REQUEST: &[u8] = b"{1.0:R:25693:1:100:101:102:103:104:110:111:112:1:2}";
const ANSWER: &[u8] = b"{1.0:A:25693:1:0:Do:2.4:0:In:310000:0:USh:1450:0:By:1:0:Lo:81234:0:Si:4.5\
    :0:Bo:True:0:St:In service:0:Do:-17.031:0:Sh:-40}";

fn main() {
    divan::main();
}

#[divan::bench]
fn parse_request() -> Packet<'static> {
    Packet::parse(black_box(REQUEST)).expect("it is a packet")
}

#[divan::bench]
fn parse_answer() -> Packet<'static> {
    Packet::parse(black_box(ANSWER)).expect("it is a packet")
}

#[divan::bench]
fn format_answer(bencher: Bencher) {
    let (packet, mut out) = (parse_answer(), Vec::new());
    bencher.bench_local(|| {
        out.clear();
        black_box(&packet).format(&mut out).expect("it has a form");
    });
}

#[divan::bench]
fn respond(bencher: Bencher) {
    let (mut agent, now) = (Answering::default(), Instant::now());
    bencher.bench_local(|| agent.answer(now, black_box(REQUEST)).expect("it is answered").len());
}

#[divan::bench(args = [100, 10_000], sample_count = 20)]
fn exposition(bencher: Bencher, devices: u16) {
    let fleet = Scraping::new(devices);
    bencher
        .counter(ItemsCount::new(devices))
        .counter(BytesCount::new(fleet.scrape()))
        .bench_local(|| fleet.scrape());
}
