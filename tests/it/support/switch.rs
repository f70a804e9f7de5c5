//! A fixed UDP address, behind which a test swaps devices and loses datagrams.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Switch {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    device: Option<SocketAddr>,
    loses_write_answers: bool,
    writes: usize,
    lost: usize,
}

impl Switch {
    /// With no device yet. It ends soon after it is dropped.
    pub fn new() -> Self {
        let (socket, state) =
            (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<State>>::default());
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let (address, shared) = (socket.local_addr().unwrap(), Arc::downgrade(&state));
        std::thread::spawn(move || {
            let (mut room, mut client) = ([0; 8192], None);
            while let Some(state) = shared.upgrade() {
                let Ok((length, sender)) = socket.recv_from(&mut room) else { continue };
                let (datagram, mut state) = (&room[..length], state.lock().unwrap());
                let header: Vec<_> = datagram.split(|&byte| byte == b':').take(4).collect();
                let is_write = header.get(3) == Some(&&b"2"[..]);
                let receiver = if header.get(1) == Some(&&b"R"[..]) {
                    state.writes += usize::from(is_write);
                    client = Some(sender);
                    state.device
                } else if is_write && state.loses_write_answers {
                    state.lost += 1;
                    None
                } else {
                    client
                };
                receiver.into_iter().for_each(|receiver| drop(socket.send_to(datagram, receiver)));
            }
        });
        Self { address, state }
    }

    pub fn lead_to(&self, device: SocketAddr) {
        self.state.lock().unwrap().device = Some(device);
    }

    pub fn cut(&self) {
        self.state.lock().unwrap().device = None;
    }

    pub fn lose_write_answers(&self, loses: bool) {
        self.state.lock().unwrap().loses_write_answers = loses;
    }

    pub fn has_lost_an_answer(&self) -> bool {
        self.state.lock().unwrap().lost > 0
    }

    /// How many datagrams with a write it has been sent.
    pub fn writes(&self) -> usize {
        self.state.lock().unwrap().writes
    }
}
