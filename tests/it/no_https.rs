//! A build without the feature `https` must not serve in clear what was meant to be protected.

use crate::support::*;

#[test]
fn settings_for_tls_and_logins_are_refused() {
    let site = Site::new();
    for key in ["tls-cert-file", "tls-key-file", "tls-client-ca-file", "users-file"] {
        site.run(&format!("marathontp agent --listen 127.0.0.1:0 --metrics 127.0.0.1:0 --{key} a"))
            .fails(2, &["cargo feature `https`"]);
        if cfg!(feature = "master") {
            site.write("fleet.toml", format!("[http]\n{key} = 'a'"));
            site.run("marathontp check fleet.toml").fails(2, &["cargo feature `https`"]);
        }
    }
}
