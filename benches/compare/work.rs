//! The ten values that every contestant serves.

use crate::measure::binary;
use crate::support::Site;

/// Name, type and value. SNMP has no floats, so it gets their digits as an integer.
pub const VALUES: [(&str, &str, &str); 10] = [
    ("tank_level", "double", "2.47"),
    ("temperature", "single", "21.5"),
    ("flow", "double", "118.062"),
    ("voltage", "single", "229.8"),
    ("pressure", "integer", "310000"),
    ("motor_speed", "ushort", "1450"),
    ("starts", "long", "81234"),
    ("signal", "short", "71"),
    ("mode", "byte", "3"),
    ("running_time", "long", "73512094"),
];

pub const REQUEST: &str = "{1.0:R:25693:1:100:101:102:103:104:105:106:107:108:109}";
pub const ANSWER: &str = "{1.0:A:25693:1:0:Do:2.47:0:Si:21.5:0:Do:118.062:0:Si:229.8:0:In:310000\
    :0:USh:1450:0:Lo:81234:0:Sh:71:0:By:3:0:Lo:73512094}";

/// A site with the values in `list.toml`.
pub fn site() -> Site {
    site_with_copies(1)
}

/// The same with each value so many times. Copies are named as in `flow__2`.
pub fn site_with_copies(copies: usize) -> Site {
    let site = Site::with_binary(&binary());
    let entry = |at: usize| {
        let (copy, (name, ty, value)) = (at / VALUES.len(), VALUES[at % VALUES.len()]);
        let name = if copy == 0 { name.to_owned() } else { format!("{name}__{copy}") };
        let topic = if copy == 0 { format!("topic = {}", at + 1) } else { String::new() };
        (name, ty, format!("value = {value}\naccess = 'local-write'\n{topic}"))
    };
    let entries: Vec<_> = (0..copies * VALUES.len()).map(entry).collect();
    site.list(&entries.iter().map(|(name, ty, keys)| (&**name, *ty, &**keys)).collect::<Vec<_>>());
    site
}
