//! A uTP broker that a test scripts frame by frame. It shares no code with the client, and
//! has the faults of unitdb at 2a4e641 that a client must keep clear of.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;

use crate::support::{PATIENCE, until};

/// A frame's type and flow control.
pub type Shape = (u8, u8);
pub const CONNECT: Shape = (1, 0);
pub const PUBLISH: Shape = (2, 0);
pub const RELAY: Shape = (3, 0);
pub const SUBSCRIBE: Shape = (4, 0);
pub const UNSUBSCRIBE: Shape = (5, 0);
pub const DISCONNECT: Shape = (7, 0);
pub const ACKNOWLEDGE: Shape = (2, 1);
pub const NOTIFY: Shape = (2, 2);
pub const RECEIVE: Shape = (2, 3);
pub const RECEIPT: Shape = (2, 4);
pub const COMPLETE: Shape = (2, 5);

/// A protobuf message.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proto(Vec<u8>);

impl Proto {
    pub fn with_number(mut self, field: u8, number: usize) -> Self {
        self.0.push(field << 3);
        prost::encode_length_delimiter(number, &mut self.0).unwrap();
        self
    }

    pub fn with_bytes(mut self, field: u8, bytes: impl AsRef<[u8]>) -> Self {
        self.0.push(field << 3 | 2);
        prost::encode_length_delimiter(bytes.as_ref().len(), &mut self.0).unwrap();
        self.0.extend(bytes.as_ref());
        self
    }

    /// Each occurrence of `field`: its number or length, and its bytes.
    fn all(&self, field: u8) -> Vec<(usize, Self)> {
        let (mut rest, mut found) = (&self.0[..], Vec::new());
        while let Some(&tag) = rest.split_off_first() {
            let number = prost::decode_length_delimiter(&mut rest).unwrap();
            let bytes = rest.split_off(..if tag & 7 == 2 { number } else { 0 }).unwrap();
            found.extend((tag >> 3 == field).then(|| (number, Self(bytes.into()))));
        }
        found
    }

    pub fn number(&self, field: u8) -> usize {
        self.all(field).first().map_or(0, |(number, _)| *number)
    }

    pub fn parts(&self, field: u8) -> Vec<Self> {
        self.all(field).into_iter().map(|(_, part)| part).collect()
    }

    pub fn text(&self, field: u8) -> String {
        String::from_utf8(self.parts(field).pop().unwrap_or_default().0).unwrap()
    }
}

pub fn frame((kind, flow): Shape, body: &Proto) -> Vec<u8> {
    let header = Proto::default().with_number(1, kind.into()).with_number(2, flow.into());
    let Proto(header) = header.with_number(3, body.0.len());
    [&[header.len().try_into().unwrap()], &header[..], &body.0].concat()
}

pub fn control(shape: Shape, id: usize) -> Vec<u8> {
    frame(shape, &Proto::default().with_number(1, id))
}

pub fn publish(id: usize, mode: usize, messages: &[(&str, &str)]) -> Vec<u8> {
    let add = |body: Proto, (topic, payload): &(&str, &str)| {
        body.with_bytes(3, Proto::default().with_bytes(1, topic).with_bytes(2, payload).0)
    };
    frame(
        PUBLISH,
        &messages.iter().fold(Proto::default().with_number(1, id).with_number(2, mode), add),
    )
}

/// The ids of a session's express deliveries. unitdb keeps them even when they are acknowledged.
type SessionLog = Rc<RefCell<Vec<usize>>>;

pub struct Broker {
    listener: TcpListener,
    session: SessionLog,
}

impl Broker {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { listener, session: SessionLog::default() }
    }

    pub fn address(&self) -> String {
        self.listener.local_addr().unwrap().to_string()
    }

    /// Answers the next CONNECT with `code`, and gives it.
    pub fn accept(&self, code: usize) -> (Peer, Proto) {
        let (stream, _) = until("a connection", || self.listener.accept().ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        let mut peer = Peer { stream, session: Rc::clone(&self.session) };
        let connect = peer.expect(CONNECT);
        peer.send(&frame(
            (1, 1),
            &Proto::default().with_bytes(2, Proto::default().with_number(1, code).0),
        ));
        match connect.number(5) {
            0 => peer.resume(),
            _clean_session => self.session.borrow_mut().clear(),
        }
        (peer, connect)
    }
}

pub struct Peer {
    stream: TcpStream,
    session: SessionLog,
}

impl Peer {
    /// A byte at a time, so that frames arrive in pieces.
    pub fn send(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.stream.write_all(&[byte]).unwrap());
    }

    /// The next frame but for pings, which are answered.
    #[track_caller]
    pub fn expect(&mut self, (kind, flow): Shape) -> Proto {
        let length = self.take(1).0[0];
        let header = self.take(length.into());
        if header.number(1) == 6 {
            self.send(&frame((6, 1), &Proto::default()));
            return self.expect((kind, flow));
        }
        assert_eq!((header.number(1), header.number(2)), (kind.into(), flow.into()));
        self.take(header.number(3))
    }

    /// Expects a request, and acknowledges it.
    #[track_caller]
    pub fn grant(&mut self, shape: Shape) -> Proto {
        let request = self.expect(shape);
        self.send(&control((shape.0, 1), request.number(1)));
        request
    }

    /// Delivers an express message.
    pub fn deliver(&mut self, id: usize, topic: &str, payload: &str) {
        self.send(&publish(id, 0, &[(topic, payload)]));
        assert_eq!(self.expect(ACKNOWLEDGE).number(1), id);
        self.session.borrow_mut().push(id);
    }

    /// Delivers a batch with a NOTIFY for each entry, the last of them after the COMPLETE. A second
    /// RECEIVE, which makes unitdb repeat the batch or hang up, fails the next `expect`.
    pub fn deliver_batch(&mut self, id: usize, messages: &[(&str, &str)]) {
        self.send(&control(NOTIFY, id).repeat(messages.len() - 1));
        assert_eq!(self.expect(RECEIVE).number(1), id);
        self.send(&publish(id, 2, messages));
        assert_eq!(self.expect(RECEIPT).number(1), id);
        self.send(&[control(COMPLETE, id), control(NOTIFY, id)].concat());
    }

    /// Offers all of the session's deliveries again.
    fn resume(&mut self) {
        for id in self.session.take() {
            self.send(&control(NOTIFY, id));
        }
    }

    fn take(&mut self, count: usize) -> Proto {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).unwrap();
        Proto(bytes)
    }
}
