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
    let site = Site::with_binary(&binary());
    let keys =
        |at: usize| format!("value = {}\ntopic = {}\naccess = 'local-write'", VALUES[at].2, at + 1);
    let keys: Vec<_> = (0..VALUES.len()).map(keys).collect();
    let entries = VALUES.iter().zip(&keys).map(|(&(name, ty, _), keys)| (name, ty, &**keys));
    site.list(&entries.collect::<Vec<_>>());
    site
}
