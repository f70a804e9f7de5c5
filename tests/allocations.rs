//! A binary of its own, since it replaces the allocator.

use std::net::UdpSocket;
use std::time::Duration;

use marathontp::agent::Agent;
use marathontp::list::ExchangeList;
use tokio::sync::mpsc;

#[test]
fn the_agent_allocates_nothing_to_answer_a_read() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let _context = runtime.enter();
    let builder = Agent::builder(ExchangeList::load("pump-station").unwrap());
    let agent = builder.listen("127.0.0.1:0".parse().unwrap()).bind().unwrap();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(agent.addresses()[0]).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();

    // Only this thread's allocations count, and the agent runs on it.
    let (round_done, mut rounds) = mpsc::channel(2);
    let asker = std::thread::spawn(move || {
        for _ in 0..2 {
            for _ in 0..1000 {
                socket.send(b"{1.0:R:1:1:100:101:102:103:104:110:111:112:1:5}").unwrap();
                let mut answer = [0; 512];
                socket.recv(&mut answer).unwrap();
                assert!(answer.starts_with(b"{1.0:A:1:1:0:Do:2.4:0:In:310000:"));
            }
            round_done.blocking_send(()).unwrap();
        }
    });
    let mut serving = std::pin::pin!(agent.run_until(std::future::pending()));
    let mut serve_a_round = || {
        runtime.block_on(async {
            tokio::select! {
                outcome = &mut serving => panic!("it stopped: {outcome:?}"),
                round = rounds.recv() => round.unwrap(),
            }
        });
    };
    let while_buffers_grow = allocation_counter::measure(&mut serve_a_round);
    let afterwards = allocation_counter::measure(&mut serve_a_round);
    asker.join().unwrap();
    assert!(while_buffers_grow.count_total > 0);
    assert_eq!(afterwards.count_total, 0);
}
