use super::rows;
use crate::input::{Secret, UlepDialect, UlepRevision};
use crate::link::ulep::frame::{Connect, Data, Frame, Mark, MessageId, Mode, ReturnCode, Sender};
use crate::testing::internals::streams;

fn stated(name: &str, revision: UlepRevision) -> Option<Frame> {
    let (mark, is_new) = (Mark { topic: 1, id: MessageId(0) }, revision == UlepRevision::New);
    Some(match name {
        "connect" => Frame::Connect(Connect {
            mode: Mode::Duplex,
            level: if is_new { 28 } else { 60 },
            id: 1,
            key: Secret::new(b"0123456789abcdef"),
        }),
        "connack_ok" => Frame::ConnAck(ReturnCode::ACCEPTED),
        "transmit_up" | "transmit_down" => Frame::Transmit(mark, Data::new(b"test".into())?),
        "transack_up" | "transack_down" => Frame::TransAck(mark),
        "disconnect" => Frame::Disconnect,
        "ping" | "pong" if !is_new => return None,
        "ping" => Frame::Ping(MessageId(0)),
        "pong" => Frame::Pong(MessageId(0)),
        _ => panic!("nothing is expected of the row {name}"),
    })
}

#[test]
#[ignore = "needs the recordings"]
fn every_frame_whole_and_in_pieces() {
    for row in rows("ulep.tsv") {
        let sender =
            if row.meaning.starts_with("device") { Sender::Device } else { Sender::Server };
        for revision in [UlepRevision::New, UlepRevision::Old] {
            let Some(frame) = stated(&row.name, revision) else { continue };
            let dialect = UlepDialect { revision, ..UlepDialect::default() };
            for pieces in row.cuts() {
                assert_eq!(streams::ulep(&pieces, sender, dialect), (vec![frame.clone()], Ok(0)));
            }
            assert_eq!(frame.encode(dialect), row.bytes, "{}", row.name);
        }
    }
}
