use super::rows;
use crate::link::utp::frame::{Frame, Message, Subscribe};
use crate::testing::internals::streams;

/// A frame in one line. What a broker made up, such as an id, is shown only by its length.
fn summary(frame: &Frame) -> String {
    let message = |Message { topic, payload, ttl }: &Message| match payload.len() {
        ..20 => {
            format!(" {topic}={} {ttl}", String::from_utf8_lossy(payload)).trim_end().to_owned()
        }
        length => format!(" {topic}=<{length}>"),
    };
    let subscribe = |verb, Subscribe { id, subscriptions: all }: &Subscribe| {
        format!("{verb} {id} mode {} {} of {}", all[0].delivery, all[0].topic, all.len())
    };
    match frame {
        Frame::Connect(c) => format!(
            "Connect insecure {} clean {} id <{}> alive {} batch {}/{}/{} key {} login {}:{}",
            c.insecure,
            c.clean_session,
            c.client_id.len(),
            c.keep_alive_seconds,
            c.batch_milliseconds,
            c.batch_bytes,
            c.batch_count,
            c.session_key,
            c.username,
            String::from_utf8_lossy(&c.password),
        ),
        Frame::ConnAck(ack) => format!("ConnAck {} {} {}", ack.code, ack.epoch, ack.connection),
        Frame::Publish(publish) => {
            let messages: String = publish.messages.iter().map(message).collect();
            format!("Publish {} mode {}{messages}", publish.id, publish.delivery)
        }
        Frame::Relay(relay) => {
            format!("Relay {} {} {}", relay.id, relay.replays[0].topic, relay.replays[0].last)
        }
        Frame::Subscribe(body) => subscribe("Subscribe", body),
        Frame::Unsubscribe(body) => subscribe("Unsubscribe", body),
        Frame::Acknowledge(kind, id) => format!("Ack {kind:?} {}", id.0),
        Frame::Flow(step, id) => format!("{step:?} {}", id.0),
        Frame::Ping | Frame::Disconnect => format!("{frame:?}"),
    }
}

fn stated(name: &str) -> &'static str {
    match name {
        "connect_defaults" => {
            "Connect insecure true clean true id <52> alive 30 batch 100/3670016/1000 key 0 login :"
        }
        "connect_login" => {
            "Connect insecure true clean true id <52> alive 30 batch 100/3670016/1000 key 7 login dev1:pw"
        }
        "connect_no_id" => {
            "Connect insecure true clean false id <0> alive 30 batch 100/3670016/1000 key 0 login :"
        }
        "connack_ok" => "ConnAck 0 -241977387 848045507",
        "connack_rejected" => "ConnAck 2 -241977403 848045510",
        "assigned_client_id" => "Publish 1 mode 0 unitdb/clientid/=<52>",
        "pingreq" => "Ping",
        "ping_ack" => "Ack Ping 0",
        "subscribe_express" => "Subscribe 1 mode 0 fleet.dev1.temp of 1",
        "subscribe_ack" => "Ack Subscribe 1",
        "publish_express" => "Publish 1 mode 0 fleet.dev1.temp=21.5 1h",
        "publish_ack" | "deliver_express_ack" => "Ack Publish 1",
        "deliver_express" => "Publish 1 mode 0 fleet.dev1.temp=21.5",
        "subscribe_reliable" => "Subscribe 2 mode 1 fleet.dev1.cmd of 1",
        "publish_reliable" | "deliver_reliable" => "Publish 2 mode 1 fleet.dev1.cmd=reboot",
        "publish_reliable_ack" => "Ack Publish 2",
        "notify" => "Notify 2",
        "receive" => "Receive 2",
        "receipt" => "Receipt 2",
        "complete" => "Complete 2",
        "publish_batch" => "Publish 3 mode 2 fleet.x=aa fleet.y=bb",
        "publish_long" => "Publish 4 mode 0 fleet.big=<200>",
        "relay" => "Relay 5 fleet.dev1.temp 1h",
        "relay_ack" => "Ack Relay 5",
        "relay_result" => "Publish 2 mode 0 fleet.dev1.temp=21.5",
        "subscribe_star" => "Subscribe 4 mode 0 teams.*.u of 1",
        "fault_subscribe_dots_stripped" => "Subscribe 3 mode 0 teams of 1",
        "fault_publish_key_stripped" => "Publish 5 mode 0 teams.a=vv 1m",
        "unsubscribe" => "Unsubscribe 6 mode 0 fleet.dev1.temp of 1",
        "unsubscribe_ack" => "Ack Unsubscribe 6",
        "disconnect" => "Disconnect",
        "error_no_key" => "Publish 1 mode 0 unitdb/error/=<104>",
        "error_wrong_key" => "Publish 5 mode 0 unitdb/error/=<142>",
        "keygen_answer" => "Publish 3 mode 0 unitdb/keygen=<154>",
        "clientid_answer" => "Publish 6 mode 0 unitdb/clientid=<75>",
        "fault_ack_id_truncated" => "Ack Publish 4464",
        "deliver_reliable_without_notify" => "Publish 10 mode 1 q=ee",
        _ => panic!("nothing is expected of the row {name}"),
    }
}

#[test]
#[ignore = "needs the recordings"]
fn every_frame_whole_and_in_pieces() {
    for row in rows("utp.tsv") {
        for pieces in row.cuts() {
            let (frames, left) = streams::utp(&pieces);
            let summaries: Vec<_> = frames.iter().map(summary).collect();
            assert_eq!(
                (summaries, left),
                (vec![stated(&row.name).to_owned()], Ok(0)),
                "{}",
                row.name
            );
            assert_eq!(frames[0].encode(), row.bytes, "{}", row.name);
        }
    }
}
