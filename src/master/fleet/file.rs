//! A fleet file as TOML has it, before any check.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU16;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::links::{IotTable, UlepTable, UtpTable};
use crate::input::{Listen, Period};
use crate::wire::{Framing, Version};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct FleetFile {
    pub(super) listen: Option<Listen>,
    pub(super) source_ipv4: Option<Ipv4Addr>,
    pub(super) source_ipv6: Option<Ipv6Addr>,
    pub(super) write_token_file: Option<PathBuf>,
    pub(super) ulep: Option<Spanned<UlepTable>>,
    pub(super) iot: Option<Spanned<IotTable>>,
    pub(super) utp: Option<Spanned<UtpTable>>,
    pub(super) defaults: Option<Spanned<DefaultsTable>>,
    #[serde(default)]
    pub(super) device: Vec<Spanned<DeviceTable>>,
    #[serde(default)]
    pub(super) inventory: Vec<Spanned<InventoryTable>>,
}

/// A piece of a long fleet file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DeviceTables {
    pub(super) device: Vec<Spanned<DeviceTable>>,
}

pub(super) type LabelTable = BTreeMap<String, String>;

/// Declares the settings once, for [`Overrides`] and for each table that takes them. Serde's
/// `flatten` would lose both the line numbers and the check for unknown keys.
macro_rules! tables_with_settings {
    ($settings:tt $($(#[$attribute:meta])* struct $table:ident $own:tt)*) => {
        tables_with_settings!(@overrides $settings);
        $(tables_with_settings!(@table $settings $(#[$attribute])* $table $own);)*
    };
    (@overrides { $($key:ident: $ty:ty,)* }) => {
        /// The settings that a table makes.
        #[derive(Clone, Default, PartialEq, Eq, Hash)]
        pub(super) struct Overrides {
            $(pub(super) $key: Option<$ty>,)*
        }

        impl Overrides {
            pub(super) fn or(self, defaults: &Self) -> Self {
                Self { $($key: self.$key.or_else(|| defaults.$key.to_owned()),)* }
            }
        }
    };
    (@table { $($key:ident: $ty:ty,)* } $(#[$attribute:meta])* $table:ident { $($own:tt)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        $(#[$attribute])*
        pub(super) struct $table {
            $($own)*
            #[serde(default)]
            pub(super) labels: LabelTable,
            $($key: Option<$ty>,)*
        }

        impl $table {
            pub(super) fn overrides(&self) -> Overrides {
                Overrides { $($key: self.$key.to_owned(),)* }
            }
        }
    };
}

tables_with_settings! {
    {
        list: PathBuf,
        interval: Period,
        timeout: Period,
        retries: u8,
        statistics_interval: Period,
        framing: Framing,
        protocol: Version,
        in_flight: NonZeroU16,
        gap: Period<true>,
        accept_any_source: bool,
        xtea_key_file: PathBuf,
    }

    #[serde(expecting = "a [defaults] table")]
    struct DefaultsTable {}

    #[serde(expecting = "a [[device]] table")]
    struct DeviceTable {
        pub(super) name: Spanned<String>,
        pub(super) address: Option<Spanned<String>>,
        pub(super) ulep_id: Option<u64>,
        pub(super) iot_key_file: Option<PathBuf>,
    }

    #[serde(expecting = "an [[inventory]] table")]
    struct InventoryTable {
        pub(super) file: PathBuf,
    }
}
