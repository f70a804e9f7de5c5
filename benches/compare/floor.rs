//! The least that a UDP server can cost: an echo that parses nothing.

use std::io::{IoSlice, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};

pub const ARGUMENT: &str = "be-the-floor";
const BATCH: usize = 32;

pub fn serve() -> ! {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    println!("echoing on {}", socket.local_addr().unwrap());
    let mut buffers = [[0; 512]; BATCH];
    let [mut received, mut sent] =
        [(); 2].map(|()| MultiHeaders::<SockaddrIn>::preallocate(BATCH, None));
    loop {
        let (mut lengths, mut senders, mut count) = ([0; BATCH], [None; BATCH], 0);
        let mut rooms = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        for message in
            recvmmsg(socket.as_raw_fd(), &mut received, &mut rooms, MsgFlags::MSG_WAITFORONE, None)
                .unwrap()
        {
            (lengths[count], senders[count]) = (message.bytes, message.address);
            count += 1;
        }
        let echoes: [_; BATCH] =
            std::array::from_fn(|at| [IoSlice::new(&buffers[at][..lengths[at]])]);
        sendmmsg(
            socket.as_raw_fd(),
            &mut sent,
            &echoes[..count],
            &senders[..count],
            [],
            MsgFlags::empty(),
        )
        .unwrap();
    }
}
