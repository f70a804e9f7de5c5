//! Serves a pump's values from inside a program: `cargo run --example embed_agent -- 127.0.0.1:50000`

use std::time::Duration;

use marathontp::agent::Agent;
use marathontp::list::ExchangeList;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).ok_or("usage: embed_agent IP:PORT")?;
    let agent = Agent::builder(ExchangeList::load("pump-station")?)
        .listen(address.parse()?)
        .on_write(|entry, value| match (entry.name(), value.as_f64()) {
            ("level_setpoint", Some(level)) if level > 5.0 => {
                Err("the tank leaks above 5 m".into())
            }
            _ => Ok(()),
        })
        .bind()?;
    println!("serving on {}", agent.addresses()[0]);

    let pump = agent.handle();
    let count_starts = async {
        for starts in 1_i64.. {
            pump.set("starts", starts).expect("the list has it");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    Ok(agent.run_until(count_starts).await?)
}
