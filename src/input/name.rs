//! A device's name, as a fleet and an agent that dials in both give it.

const MAX_NAME: usize = 255;

pub(crate) fn check_device_name(name: &str) -> Result<(), String> {
    match name {
        "" => Err("the device has no name".to_owned()),
        _ if name.len() > MAX_NAME => Err(format!("the name is longer than {MAX_NAME} bytes")),
        _ if name.contains(char::is_control) => {
            Err("the name holds a control character".to_owned())
        }
        _ => Ok(()),
    }
}
