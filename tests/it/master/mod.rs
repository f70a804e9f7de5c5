mod catalogs;
mod http;
mod networks;
mod polling;
mod quirks;
mod reloading;
mod rivals;
mod writes;
