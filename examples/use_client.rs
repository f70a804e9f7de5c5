//! Lowers a pump's setpoint and reads it back: `cargo run --example use_client -- 127.0.0.1:50000`

use marathontp::client::Client;
use marathontp::wire::{Index, Value};

const SETPOINT: Index = Index(110);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).ok_or("usage: use_client ADDR")?;
    let mut pump = Client::builder().retries(4).connect(&address).await?;

    let codes = pump.write(&[(SETPOINT, Value::from(3.5))]).await?;
    println!("write: {}", codes[0]);
    for reading in pump.read(&[Index::IDENTIFIER, SETPOINT]).await? {
        match reading {
            Ok(value) => println!("{value}"),
            Err(cause) => println!("no value: {cause}"),
        }
    }
    Ok(())
}
