//! A device's name, as a fleet and an agent that dials in both give it.

use super::Problem;

pub(crate) const MAX_DEVICE_NAME: usize = 255;

pub(crate) fn check_device_name(name: &str) -> Result<(), Problem> {
    let cause = match name {
        "" => "the device has no name",
        _ if name.len() > MAX_DEVICE_NAME => {
            &format!("the name is longer than {MAX_DEVICE_NAME} bytes")
        }
        _ if name.contains(char::is_control) => "the name holds a control character",
        _ => return Ok(()),
    };
    Err(Problem::without_remedy(cause))
}

pub(crate) fn parse_device_name(name: &str) -> Result<String, String> {
    check_device_name(name).map(|()| name.to_owned()).map_err(|problem| problem.cause)
}
